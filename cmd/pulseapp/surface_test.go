package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io"
	"log/slog"
	"net/http"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/shm"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// inventory gathers names that users' scripts and files depend on, one to a line.
type inventory struct {
	t     *testing.T
	lines []string
}

// surface lists the commands, flags, JSON keys, metrics, routes and keys of files.
func surface(t *testing.T, root *cobra.Command) []string {
	v := &inventory{t: t}
	v.command(root)
	v.fileKeys("../../internal/appliance/config", map[string]string{"node": "nodeFile", "cluster": "clusterFile", "key": "keyFile"})
	v.fileKeys("../../testlab/scenario", map[string]string{"scenario": "file"})

	dir := t.TempDir()
	v.serve(dir)
	for _, line := range []string{
		"version", "plan --nodes 4", "sim --nodes 4 --duration 5s", "check --interface no-such-nic", "pins list --clock software",
		"status --socket " + dir + "/a.sock", "now --socket " + dir + "/a.sock",
	} {
		_, stdout, _ := runWords(t, line+" --json")
		v.json(strings.Fields(line)[0], []byte(stdout))
	}
	// sim and lab print this. One run does not show all its keys.
	var summary verdict.Summary
	fill(reflect.ValueOf(&summary).Elem())
	text, err := json.Marshal(summary)
	v.check(err)
	v.json("sim", text)

	slices.Sort(v.lines)
	return slices.Compact(v.lines)
}

func (v *inventory) add(words ...string) { v.lines = append(v.lines, strings.Join(words, " ")) }

func (v *inventory) check(err error) {
	if v.t.Helper(); err != nil {
		v.t.Fatal(err)
	}
}

func (v *inventory) command(cmd *cobra.Command) {
	v.add("command", cmd.CommandPath())
	for _, flags := range []*pflag.FlagSet{cmd.LocalFlags(), cmd.InheritedFlags()} {
		flags.VisitAll(func(f *pflag.Flag) {
			v.add("flag", cmd.CommandPath(), "--"+f.Name, f.Value.Type())
			if f.Shorthand != "" {
				v.add("flag", cmd.CommandPath(), "-"+f.Shorthand, "--"+f.Name)
			}
		})
	}
	for _, child := range cmd.Commands() {
		v.command(child)
	}
}

func (v *inventory) json(source string, text []byte) {
	var walk func(path string, value any)
	walk = func(path string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for key, inner := range value {
				walk(path+"."+key, inner)
			}
		case []any:
			for _, inner := range value {
				walk(path+"[]", inner)
			}
		case float64:
			v.add("json", source, path, "number")
		case string, bool:
			v.add("json", source, path, fmt.Sprintf("%T", value))
		}
	}
	var top any
	if err := json.Unmarshal(text, &top); err != nil {
		v.t.Fatalf("%s: %v in %q", source, err, text)
	}
	walk("", top)
}

// serve stands in for a node with something to say in every field, and lists what it serves over HTTP.
func (v *inventory) serve(dir string) {
	var node status.Node
	fill(reflect.ValueOf(&node).Elem())
	node.State = "locked"
	var log bytes.Buffer
	server, err := monitor.Start(config.Node{Socket: dir + "/a.sock", Metrics: "127.0.0.1:0"},
		func() status.Node { return node }, slog.New(slog.NewJSONHandler(&log, nil)))
	v.check(err)
	v.t.Cleanup(server.Close)
	var serving struct{ Address string }
	v.check(json.Unmarshal(log.Bytes(), &serving))

	writer, err := shm.Create(dir + "/a.interval")
	v.check(err)
	v.t.Cleanup(func() { writer.Close() })
	now := int64(hostclock.Now())
	v.check(writer.Store(shm.Record{VoidAt: now + 600e9, Host: now}))

	pages := map[string][]byte{}
	for _, route := range []string{"/", "/healthz", "/metrics", "/status.json"} {
		response, err := http.Get("http://" + serving.Address + route)
		v.check(err)
		pages[route], err = io.ReadAll(response.Body)
		response.Body.Close()
		v.check(err)
		if kind, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";"); response.StatusCode == http.StatusOK {
			v.add("route", route, kind)
		}
	}
	v.json("/status.json", pages["/status.json"])
	metrics := string(pages["/metrics"])
	for _, m := range regexp.MustCompile(`(?m)^# TYPE (pulseapp_\w+ \w+)`).FindAllStringSubmatch(metrics, -1) {
		v.add("metric", m[1])
	}
	for _, m := range regexp.MustCompile(`(?m)^(pulseapp_\w+)\{(.*)\}`).FindAllStringSubmatch(metrics, -1) {
		for label := range strings.SplitSeq(m[2], ",") {
			name, _, _ := strings.Cut(label, "=")
			v.add("label", m[1], name)
		}
	}
}

// fill leaves no exported field empty, so that none is left out when it is printed.
func fill(value reflect.Value) {
	switch kind := value.Kind(); {
	case !value.CanSet():
	case kind == reflect.Struct:
		for i := range value.NumField() {
			fill(value.Field(i))
		}
	case kind == reflect.Pointer:
		value.Set(reflect.New(value.Type().Elem()))
		fill(value.Elem())
	case kind == reflect.Slice:
		value.Set(reflect.MakeSlice(value.Type(), 1, 1))
		fill(value.Index(0))
	case kind == reflect.Map:
		value.Set(reflect.MakeMap(value.Type()))
		key := reflect.New(value.Type().Key()).Elem()
		fill(key)
		value.SetMapIndex(key, reflect.Zero(value.Type().Elem()))
	case kind == reflect.Bool:
		value.SetBool(true)
	case kind == reflect.String:
		value.SetString("x")
	case value.CanInt(), value.CanUint(), value.CanFloat():
		value.Set(reflect.ValueOf(1).Convert(value.Type()))
	}
}

// fileKeys lists the keys of TOML files. Their types are not exported, so it
// reads the tags in a package's source.
func (v *inventory) fileKeys(dir string, roots map[string]string) {
	types := map[string]ast.Expr{}
	sources, err := filepath.Glob(dir + "/*.go")
	v.check(err)
	for _, source := range sources {
		file, err := parser.ParseFile(token.NewFileSet(), source, nil, parser.SkipObjectResolution)
		v.check(err)
		for node := range ast.Preorder(file) {
			if spec, ok := node.(*ast.TypeSpec); ok && !strings.HasSuffix(source, "_test.go") {
				types[spec.Name.Name] = spec.Type
			}
		}
	}
	var walk func(file, table string, of ast.Expr)
	walk = func(file, table string, of ast.Expr) {
		switch of := of.(type) {
		case *ast.Ident:
			walk(file, table, types[of.Name])
		case *ast.StarExpr:
			walk(file, table, of.X)
		case *ast.ArrayType:
			walk(file, table, of.Elt)
		case *ast.StructType:
			for _, field := range of.Fields.List {
				if field.Names == nil {
					walk(file, table, field.Type)
				} else if field.Tag != nil {
					key, _, _ := strings.Cut(reflect.StructTag(strings.Trim(field.Tag.Value, "`")).Get("toml"), ",")
					v.add("key", file, table+key)
					walk(file, table+key+".", field.Type)
				}
			}
		}
	}
	for file, root := range roots {
		walk(file, "", types[root])
	}
}
