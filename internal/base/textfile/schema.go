package textfile

import (
	"bytes"
	"cmp"
	"encoding"
	"fmt"
	"reflect"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2/unstable"
)

// checker walks a document beside the Go type that will hold it. The decoder's
// own strict mode speaks of Go types, and takes a bare 10 for ten nanoseconds.
type checker struct {
	document []byte
	root     reflect.Type
	offset   uint32 // of the key being checked
}

// checkDocument returns the first mistake, as "LINE: what". It leaves syntax
// errors to the decoder.
func checkDocument(document []byte, root reflect.Type) error {
	c := checker{document: document, root: root}
	var parser unstable.Parser
	parser.Reset(document)
	table := root
	for parser.NextExpression() {
		var err error
		switch expression := parser.Expression(); expression.Kind {
		case unstable.KeyValue:
			err = c.keyValue(table, expression)
		case unstable.Table, unstable.ArrayTable:
			table, err = c.table(expression)
		default:
		}
		if err != nil {
			return fmt.Errorf("%d: %w", 1+bytes.Count(document[:c.offset], []byte{'\n'}), err)
		}
	}
	return nil
}

func (c *checker) table(header *unstable.Node) (reflect.Type, error) {
	t, name, err := c.resolve(c.root, header)
	switch {
	case err != nil:
		return nil, err
	case t.Kind() == reflect.Interface:
		return t, nil
	case !isTable(element(t)):
		return nil, fmt.Errorf("%s is a setting, not a table; write %[1]s = VALUE", name)
	case isList(t) && header.Kind == unstable.Table:
		return nil, fmt.Errorf("there can be several of [%s]; write [[%[1]s]]", name)
	case !isList(t) && header.Kind == unstable.ArrayTable:
		return nil, fmt.Errorf("there can be only one [[%s]]; write [%[1]s]", name)
	}
	return t, nil
}

func (c *checker) keyValue(table reflect.Type, pair *unstable.Node) error {
	t, name, err := c.resolve(table, pair)
	if err != nil {
		return err
	}
	return c.value(t, name, pair.Value())
}

// resolve follows the dotted key of node from t.
func (c *checker) resolve(t reflect.Type, node *unstable.Node) (reflect.Type, string, error) {
	var names []string
	for parts := node.Key(); parts.Next(); {
		key := string(parts.Node().Data)
		c.offset = parts.Node().Raw.Offset
		switch t = element(t); {
		case t.Kind() == reflect.Interface:
		case t.Kind() == reflect.Map:
			t = t.Elem()
		case !isTable(t):
			return nil, "", fmt.Errorf("%s is a setting and has no key %q", strings.Join(names, "."), key)
		default:
			field, ok := lookUp(t, key)
			if !ok {
				return nil, "", c.unknown(t, key)
			}
			t = field
		}
		names = append(names, key)
	}
	return indirect(t), strings.Join(names, "."), nil
}

func (c *checker) value(t reflect.Type, name string, value *unstable.Node) error {
	t = indirect(t)
	compound := value.Kind == unstable.Array || value.Kind == unstable.InlineTable
	if parser, ok := reflect.New(t).Interface().(encoding.TextUnmarshaler); ok && !compound {
		if err := parser.UnmarshalText(value.Data); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	}
	if want, ok := accepts(t, value.Kind); !ok {
		return fmt.Errorf("%s must be %s", name, want)
	}
	if t.Kind() == reflect.Interface {
		return nil
	}
	for children := value.Children(); children.Next(); {
		var err error
		switch child := children.Node(); child.Kind {
		case unstable.Comment:
		case unstable.KeyValue:
			err = c.keyValue(t, child)
		default:
			err = c.value(t.Elem(), "each item of "+name, child)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// accepts reports whether t can hold a value of the given kind, and what it can hold.
func accepts(t reflect.Type, kind unstable.Kind) (want string, ok bool) {
	switch zero := reflect.Zero(t); {
	case t.Kind() == reflect.Interface:
		return "", true
	case parsesText(t):
		return "a single value", false
	case t.Kind() == reflect.String:
		return "text in quotes", kind == unstable.String
	case t.Kind() == reflect.Bool:
		return "true or false, without quotes", kind == unstable.Bool
	case zero.CanInt(), zero.CanUint():
		return "a whole number, without quotes", kind == unstable.Integer
	case zero.CanFloat():
		return "a number, without quotes", kind == unstable.Integer || kind == unstable.Float
	case isList(t):
		return "a list in [brackets]", kind == unstable.Array
	}
	return "a table", kind == unstable.InlineTable
}

func (c *checker) unknown(table reflect.Type, key string) error {
	const longest = 64 // bounds both the message and the cost of the distance
	if len(key) > longest {
		key = strings.ToValidUTF8(key[:longest], "")
	}
	var names []string
	for _, field := range fields(table) {
		names = append(names, field.name)
	}
	nearest := Nearest(key, names)
	// The commonest slip in TOML is a good key below the wrong table's header.
	if home, ok := findHome(c.root, key, "", 0); ok {
		return fmt.Errorf("unknown key %q here: it belongs %s (the nearest known key here is %q)", key, home, nearest)
	}
	return fmt.Errorf("unknown key %q; the nearest known key is %q", key, nearest)
}

// findHome says which table has the key.
func findHome(t reflect.Type, key, path string, depth int) (string, bool) {
	const deepest = 4 // a type may hold itself
	table := element(t)
	if table.Kind() != reflect.Struct || !isTable(table) || depth > deepest {
		return "", false
	}
	if _, ok := lookUp(table, key); ok {
		switch {
		case path == "":
			return "at the top, before the first table", true
		case isList(indirect(t)):
			return "under [[" + path + "]]", true
		}
		return "under [" + path + "]", true
	}
	for _, field := range fields(table) {
		if home, ok := findHome(field.typ, key, strings.TrimPrefix(path+"."+field.name, "."), depth+1); ok {
			return home, true
		}
	}
	return "", false
}

// Nearest returns the candidate that is spelt most like word.
func Nearest(word string, candidates []string) string {
	word = strings.ToLower(word)
	best, least := "", 0
	for _, candidate := range candidates {
		distance := levenshtein.ComputeDistance(word, candidate)
		// "drift" is nearer to "drift_ppm" than to any short key.
		if len(word) > 2 && (strings.Contains(candidate, word) || strings.Contains(word, candidate)) {
			distance = (distance + 3) / 4
		}
		if best == "" || distance < least {
			best, least = candidate, distance
		}
	}
	return best
}

type field struct {
	name string
	typ  reflect.Type
}

func fields(table reflect.Type) []field {
	var all []field
	for f := range table.Fields() {
		tag, _, _ := strings.Cut(f.Tag.Get("toml"), ",")
		switch {
		case f.Anonymous && tag == "" && indirect(f.Type).Kind() == reflect.Struct:
			all = append(all, fields(indirect(f.Type))...)
		case f.IsExported() && tag != "-":
			all = append(all, field{cmp.Or(tag, strings.ToLower(f.Name)), f.Type})
		}
	}
	return all
}

func lookUp(table reflect.Type, key string) (reflect.Type, bool) {
	for _, field := range fields(table) {
		if field.name == key {
			return field.typ, true
		}
	}
	return nil, false
}

func indirect(t reflect.Type) reflect.Type {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t
}

// element is the type of a list's items, or t itself.
func element(t reflect.Type) reflect.Type {
	if t = indirect(t); isList(t) {
		return indirect(t.Elem())
	}
	return t
}

func parsesText(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func isList(t reflect.Type) bool {
	return (t.Kind() == reflect.Slice || t.Kind() == reflect.Array) && !parsesText(t)
}

func isTable(t reflect.Type) bool {
	return (t.Kind() == reflect.Struct || t.Kind() == reflect.Map) && !parsesText(t)
}
