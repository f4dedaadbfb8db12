package main

import (
	"io/fs"
	"os"
	"slices"
	"testing"
	"testing/fstest"
)

// The linter's import rules go by these two folders, and would not see a package beside them.
func TestInternalHoldsExactlyBaseAndAppliance(t *testing.T) {
	layered := func(internal fs.FS) ([]string, bool) {
		names, err := fs.Glob(internal, "*")
		return names, err == nil && slices.Equal(names, []string{"appliance", "base"})
	}
	if names, ok := layered(os.DirFS("../../internal")); !ok {
		t.Errorf("internal/ holds %q; put each package under base/ or appliance/", names)
	}
	if _, ok := layered(fstest.MapFS{"appliance/a.go": {}, "base/b.go": {}, "util/c.go": {}}); ok {
		t.Error("a third folder passes")
	}
}
