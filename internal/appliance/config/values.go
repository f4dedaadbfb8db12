package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// formatVersion is the version key of each of our files. A file without one is of version 1.
type formatVersion int

const currentVersion formatVersion = 1

func (v *formatVersion) UnmarshalText(text []byte) error {
	n, err := strconv.Atoi(strings.TrimSpace(string(text)))
	switch {
	case err != nil || n < 1:
		return fmt.Errorf("not a format version; write version = %d", currentVersion)
	case n > int(currentVersion):
		return fmt.Errorf("the file is of format %d, and this pulseapp reads only format %d; upgrade pulseapp", n, currentVersion)
	}
	*v = formatVersion(n)
	return nil
}

// ParseMAC reads an Ethernet address in either case, written with colons,
// dashes, dots or nothing between its digits.
func ParseMAC(text string) (frame.MAC, error) {
	var mac frame.MAC
	groups := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(":-.", r) })
	for i, group := range groups {
		// Some tools leave out a byte's leading zero.
		if len(groups) == len(mac) && len(group) == 1 {
			groups[i] = "0" + group
		}
	}
	raw, err := hex.DecodeString(strings.Join(groups, ""))
	if err != nil || len(raw) != len(mac) || slices.ContainsFunc(groups, func(g string) bool { return len(g) != len(groups[0]) }) {
		return mac, fmt.Errorf("%q is not a MAC address; write six bytes, as in 02:00:5e:10:00:01", text)
	}
	return frame.MAC(raw), nil
}

func formatMAC(mac frame.MAC) string { return net.HardwareAddr(mac[:]).String() }

type macText frame.MAC

func (m *macText) UnmarshalText(text []byte) error {
	mac, err := ParseMAC(string(text))
	*m = macText(mac)
	return err
}

func (m macText) MarshalText() ([]byte, error) { return []byte(formatMAC(frame.MAC(m))), nil }

// ParsePublicKey reads a key as `pulseapp keygen` prints it.
func ParsePublicKey(text string) ([32]byte, error) {
	var key keyText
	err := key.UnmarshalText([]byte(text))
	return key, err
}

// keyText is a key in hexadecimal. Its errors never quote it.
type keyText [32]byte

func (k *keyText) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(strings.Join(strings.Fields(string(text)), ""))
	if err != nil || len(raw) != len(k) {
		return errors.New("a key is 64 hexadecimal digits, as pulseapp keygen makes them; check that it was copied whole")
	}
	*k = keyText(raw)
	return nil
}

func (k keyText) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, k[:]), nil }

// word is one of a few fixed choices, in any case.
type word string

func (w word) lower() string { return strings.ToLower(string(w)) }

func oneOf(setting, value string, choices ...string) error {
	if slices.Contains(choices, value) {
		return nil
	}
	last := len(choices) - 1
	return fmt.Errorf("%s is %q; choose %s or %s", setting, value, strings.Join(choices[:last], ", "), choices[last])
}

// checkName accepts any visible text, so that a name can neither move a
// terminal's cursor nor forge a log line.
func checkName(name string) error {
	const longest = 64
	switch {
	case name == "":
		return errors.New("a node has no name; give each one")
	case len(name) > longest:
		return fmt.Errorf("the node name %.20q... is longer than %d bytes; shorten it", name, longest)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }):
		return fmt.Errorf("the node name %q holds a control or invisible character; remove it", name)
	case name != strings.TrimSpace(name):
		return fmt.Errorf("the node name %q starts or ends with a space; remove it", name)
	}
	return nil
}
