package member

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

func TestHoldoverSettingsReachTheTimeLayerAndLeaveTheDigest(t *testing.T) {
	dir := t.TempDir()
	cluster := config.NewCluster([]config.Member{{Name: "a", MAC: frame.MAC{2, 1}}, {Name: "b", MAC: frame.MAC{2, 2}}})
	founding, err := config.Found(cluster)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := founding.Write(dir); err != nil {
		t.Fatal(err)
	}
	cfg := config.DefaultNode()
	cfg.Cluster, cfg.Key, cfg.Interface = filepath.Join(dir, "cluster.toml"), filepath.Join(dir, "a.key"), "eth0"
	before, err := Load(cfg)
	if err != nil {
		t.Fatal(err)
	}
	cluster.Members[1].Oscillator, cluster.MaxAsymmetry, cluster.MaxHoldover = timekeeper.OCXO, 100, time.Hour
	if err := config.WriteCluster(cfg.Cluster, cluster); err != nil {
		t.Fatal(err)
	}
	after, err := Load(cfg)
	if err != nil {
		t.Fatal(err)
	}
	if got := before.Core.Time; got.Oscillators != nil || got.MaxAsymmetry != 0 || got.MaxHoldover != 0 {
		t.Errorf("without the keys: %+v", got)
	}
	kinds := []timekeeper.Oscillator{timekeeper.Crystal, timekeeper.OCXO}
	if got := after.Core.Time; !slices.Equal(got.Oscillators, kinds) || got.MaxAsymmetry != 100 || got.MaxHoldover != time.Hour {
		t.Errorf("with them: %+v", got)
	}
	if after.Core.Digest != before.Core.Digest {
		t.Error("the keys changed the digest, so they could not be rolled through a running cluster")
	}
}

func TestSleepingNodesShareACPUAndSpinningOnesDoNot(t *testing.T) {
	allowed := []int{0, 2, 5}
	for _, c := range []struct{ self, sleeping, spinning int }{{0, 5, 5}, {1, 5, 2}, {7, 5, 2}, {8, 2, 0}, {24, 5, 5}} {
		if sleeping, spinning := pickCPU(allowed, c.self, false), pickCPU(allowed, c.self, true); sleeping != c.sleeping || spinning != c.spinning {
			t.Errorf("got CPUs %d and %d, want %+v", sleeping, spinning, c)
		}
	}
}
