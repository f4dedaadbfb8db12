package textfile

import (
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// LoadTOML reads the file at path and decodes it as DecodeTOML does.
func LoadTOML(path string, v any) error {
	text, err := Read(path)
	if err != nil {
		return err
	}
	return DecodeTOML(path, text, v)
}

// DecodeTOML decodes text from Read or Clean over the struct that v points to,
// whose fields are named by their toml tags. Fields that the text leaves out
// keep their values, and strings lose the spaces around them. An unknown key or
// a value of the wrong type is an error that starts with name and the line.
//
// A field whose type implements encoding.TextUnmarshaler is checked by it,
// whether or not the value is quoted.
func DecodeTOML(name, text string, v any) error {
	document := []byte(text)
	if err := checkDocument(document, reflect.TypeOf(v)); err != nil {
		return fmt.Errorf("%s:%w", name, err)
	}
	if err := toml.Unmarshal(document, v); err != nil {
		message := strings.TrimPrefix(err.Error(), "toml: ")
		if located, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := located.Position()
			return fmt.Errorf("%s:%d: %s%s", name, line, message, syntaxHint(text, line))
		}
		return fmt.Errorf("%s: %s", name, message)
	}
	trimStrings(reflect.ValueOf(v))
	return nil
}

// syntaxHint names the usual causes of a line that is not TOML. It never quotes
// the line, which may hold a private key.
func syntaxHint(text string, number int) string {
	lines := strings.Split(text, "\n")
	if number < 1 || number > len(lines) {
		return ""
	}
	line := strings.TrimSpace(lines[number-1])
	_, value, assigns := strings.Cut(line, "=")
	value, _, _ = strings.Cut(value, "#")
	value = strings.TrimSpace(value)
	switch {
	case strings.ContainsAny(line, "“”‘’„"):
		return `; use straight quotes (")`
	case !assigns && !strings.HasPrefix(line, "["):
		return "; write each setting as key = value"
	case assigns && value != "" && !strings.ContainsAny(value, `"'[{`) && toml.Unmarshal([]byte("k="+value), new(any)) != nil:
		return `; text, addresses and durations go in quotes, as in "10ms"`
	}
	return ""
}

func trimStrings(v reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		if v.CanSet() {
			v.SetString(strings.TrimSpace(v.String()))
		}
	case reflect.Pointer:
		if !v.IsNil() {
			trimStrings(v.Elem())
		}
	case reflect.Struct:
		for i := range v.NumField() {
			trimStrings(v.Field(i))
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			trimStrings(v.Index(i))
		}
	default:
	}
}
