package debs

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pulseapp/pulseapp/testlab/internal/checkout"
)

const (
	release   = "bookworm"
	backports = release + "-backports"
)

// privateApt gives apt sources and lists of its own, in the directory %[1]s, and
// keeps the machine's hooks from acting on them. Proxies and keys stay the machine's.
const privateApt = `Dir::Etc::SourceList "%[1]s/sources.list";
Dir::Etc::SourceParts "-";
Dir::State::Lists "%[1]s/lists";
Dir::Cache "%[1]s/cache";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
`

var toInstall = regexp.MustCompile(`(?m)^Inst (\S+) (?:\[\S+\] )?\((\S+) `)

// Backport unpacks packages of Debian 12's backports, with whatever they need
// that the machine lacks, and returns their root. They come from the mirror that
// the machine uses, whose sources, lists and installed packages stay as they are.
func Backport(packages ...string) (root string, err error) {
	root, err = unpack(packages[0]+"-backport", func(scratch string) error {
		config, err := configureApt(scratch)
		if err != nil {
			return err
		}
		if err := checkout.Run(scratch, "apt-get", "-c", config, "--error-on=any", "update"); err != nil {
			return err
		}
		plan, err := exec.Command("apt-get", slices.Concat([]string{
			"-c", config, "--simulate", "--reinstall", "--no-install-recommends", "--target-release", backports, "install",
		}, packages)...).CombinedOutput()
		if err != nil {
			return fmt.Errorf("apt-get: %w: %s", err, plan)
		}
		download := []string{"-c", config, "download"}
		for _, match := range toInstall.FindAllSubmatch(plan, -1) {
			download = append(download, fmt.Sprintf("%s=%s", match[1], match[2]))
		}
		return checkout.Run(scratch, "apt-get", download...)
	})
	if err != nil {
		return "", fmt.Errorf("cannot unpack %s from %s: %w", packages[0], backports, err)
	}
	return root, nil
}

// configureApt returns the path of a configuration that adds the backports to the machine's mirror.
func configureApt(dir string) (string, error) {
	known, err := exec.Command("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Codename: "+release).Output()
	mirror, _, _ := strings.Cut(string(known), "\n")
	if err != nil || mirror == "" {
		return "", errors.Join(errors.New("apt knows no mirror of Debian 12; run `apt-get update`"), err)
	}
	sources := fmt.Sprintf("deb [target=Packages] %[1]s %[2]s main\ndeb [target=Packages] %[1]s %[3]s main\n", mirror, release, backports)
	config := filepath.Join(dir, "apt.conf")
	return config, errors.Join(
		os.MkdirAll(filepath.Join(dir, "lists", "partial"), 0o755), os.Mkdir(filepath.Join(dir, "cache"), 0o755),
		os.WriteFile(filepath.Join(dir, "sources.list"), []byte(sources), 0o644), os.WriteFile(config, fmt.Appendf(nil, privateApt, dir), 0o644))
}
