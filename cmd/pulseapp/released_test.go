package main

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

var writeSurface = flag.String("write-surface", "", "write this build's surface to a `file`, as the list of a release")

// lost returns the lines of a release's list that have is without. The list is
// what surface returned in that release's tree, and is never edited.
func lost(t *testing.T, have []string) []string {
	t.Helper()
	list, err := os.ReadFile("testdata/released-496f1bb.txt")
	if err != nil {
		t.Fatal(err)
	}
	return slices.DeleteFunc(strings.Split(strings.TrimSpace(string(list)), "\n"), func(line string) bool {
		return slices.Contains(have, line)
	})
}

func TestNothingOfTheReleaseIsLost(t *testing.T) {
	have := surface(t, newRoot())
	if *writeSurface != "" {
		if err := os.WriteFile(*writeSurface, []byte(strings.Join(have, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for _, line := range lost(t, have) {
		t.Errorf("users of release 496f1bb lose: %s", line)
	}
}

func TestControlALossOfEachKindIsNoticed(t *testing.T) {
	root := newRoot()
	root.RemoveCommand(slices.DeleteFunc(slices.Clone(root.Commands()), func(c *cobra.Command) bool { return c.Name() != "keygen" })...)
	others := []string{
		"json status .peers[].offset_ns number", "key node output.cable_delay",
		"metric pulseapp_steps_total counter", "route /healthz text/plain",
	}
	got := lost(t, slices.DeleteFunc(surface(t, root), func(line string) bool { return slices.Contains(others, line) }))
	for _, want := range append(others, "command pulseapp keygen", "flag pulseapp keygen --public bool") {
		if !slices.Contains(got, want) {
			t.Errorf("%q is not among the losses: %q", want, got)
		}
	}
}
