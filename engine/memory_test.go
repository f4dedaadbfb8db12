package engine

import (
	"slices"
	"testing"
)

func TestOnlyWhatTheFileCanGiveBackIsReleased(t *testing.T) {
	const smaps = `1000-2000 r-xp 00000000 fe:00 7 /bin/pulse app
Anonymous:             0 kB
2000-3000 r--p 00001000 fe:00 7 /bin/pulse app
Rss:                   4 kB
Anonymous:             0 kB
3000-4000 r--p 00002000 fe:00 7 /bin/pulse app
Anonymous:             4 kB
4000-5000 rw-p 00003000 fe:00 7 /bin/pulse app
Anonymous:             0 kB
5000-6000 r--p 00000000 00:00 0 [vvar]
Anonymous:             0 kB
`
	if got := cleanMappings(smaps, "/bin/pulse app"); !slices.Equal(got, [][2]uintptr{{0x1000, 0x2000}, {0x2000, 0x3000}}) {
		t.Errorf("got %x", got)
	}
}
