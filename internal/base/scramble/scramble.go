// Package scramble fills a value with garbage, unexported fields included, to
// test recovery from any state. It finds fields by reflection, so a new one is
// covered without being listed. The only way out is the tag `scramble:"-"`,
// which is for configuration, keys and wiring: what a restart would not mend.
//
// Slices and pointers keep their shape, since they are memory laid out at
// start; their contents are scrambled. A field of a kind that cannot be
// scrambled (a map, string, function or channel) is an error unless tagged.
package scramble

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"time"
	"unsafe"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Garbage says what values to draw. Wholly random bits are the easy case, being
// plainly wrong, so most values are drawn to look plausible.
type Garbage struct {
	Rand *rand.Rand
	// Local times are mostly drawn within Span of Now, at every scale.
	Now  timebase.Local
	Span time.Duration
	// Keep is the share of values left as they are. Light damage to a running
	// node is harder to notice than ruin.
	Keep float64
}

// Fill scrambles everything that target, a pointer, leads to.
func (g Garbage) Fill(target any) error {
	w := walker{garbage: &g, seen: map[visit]bool{}}
	return w.walk(reflect.ValueOf(target))
}

// Spared lists the tagged fields that Fill would leave alone, as package.Type.field.
func Spared(target any) ([]string, error) {
	w := walker{seen: map[visit]bool{}, spared: map[string]bool{}}
	err := w.walk(reflect.ValueOf(target))
	var names []string
	for name := range w.spared {
		names = append(names, name)
	}
	slices.Sort(names)
	return names, err
}

type visit struct {
	at unsafe.Pointer
	of reflect.Type
}

type walker struct {
	garbage *Garbage // nil only looks
	seen    map[visit]bool
	spared  map[string]bool
}

func (w *walker) walk(v reflect.Value) error {
	switch v.Kind() {
	case reflect.Pointer:
		if v.IsNil() || w.seen[visit{v.UnsafePointer(), v.Type()}] {
			return nil
		}
		w.seen[visit{v.UnsafePointer(), v.Type()}] = true
		return w.walk(v.Elem())
	case reflect.Interface:
		if v.IsNil() {
			return nil
		}
		if v.Elem().Kind() != reflect.Pointer {
			return fmt.Errorf("cannot scramble a %s held by value in an interface", v.Elem().Type())
		}
		return w.walk(v.Elem())
	case reflect.Struct:
		return w.fields(v)
	case reflect.Slice, reflect.Array:
		return w.elements(v)
	}
	if !v.CanInt() && !v.CanUint() && !v.CanFloat() && v.Kind() != reflect.Bool {
		return fmt.Errorf("cannot scramble a %s", v.Type())
	}
	if w.garbage != nil && !w.garbage.keeps() {
		w.garbage.set(v)
	}
	return nil
}

func (w *walker) fields(v reflect.Value) error {
	for i := range v.NumField() {
		field := v.Type().Field(i)
		if field.Tag.Get("scramble") == "-" {
			if w.spared != nil {
				w.spared[v.Type().String()+"."+field.Name] = true
			}
			continue
		}
		writable := reflect.NewAt(field.Type, v.Field(i).Addr().UnsafePointer()).Elem()
		if err := w.walk(writable); err != nil {
			return fmt.Errorf("%s.%s: %w", v.Type(), field.Name, err)
		}
	}
	return nil
}

func (w *walker) elements(v reflect.Value) error {
	if v.Type().Elem() == reflect.TypeFor[byte]() {
		if w.garbage != nil {
			w.garbage.bytes(v.Bytes())
		}
		return nil
	}
	for i := range v.Len() {
		if err := w.walk(v.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func (g *Garbage) bytes(b []byte) {
	mask := []byte{1, 7, 0xFF}[g.Rand.IntN(3)]
	for word := range slices.Chunk(b, 8) {
		if g.keeps() {
			continue
		}
		bits := g.Rand.Uint64()
		for i := range word {
			word[i] = byte(bits>>(8*i)) & mask
		}
	}
}

func (g *Garbage) keeps() bool { return g.Keep > 0 && g.Rand.Float64() < g.Keep }

func (g *Garbage) set(v reflect.Value) {
	switch {
	case v.Kind() == reflect.Bool:
		v.SetBool(g.Rand.IntN(2) == 0)
	case v.CanFloat():
		v.SetFloat(g.float())
	case v.CanUint():
		v.SetUint(uint64(g.integer()))
	case v.Type() == reflect.TypeFor[timebase.Local]() && g.Rand.IntN(8) != 0:
		v.SetInt(int64(g.Now) + g.nearby())
	case v.Type() == reflect.TypeFor[time.Duration]() && g.Rand.IntN(8) != 0:
		v.SetInt(g.nearby())
	case v.Type().Size() == 8 && g.Rand.IntN(4) == 0:
		// A long-running value that is slightly off is harder to notice than noise.
		v.SetInt(v.Int() + g.nearby())
	default:
		v.SetInt(g.integer())
	}
}

func (g *Garbage) nearby() int64 {
	span := int64(g.Span)>>g.Rand.IntN(14) + 1
	return g.Rand.Int64N(2*span) - span
}

func (g *Garbage) integer() int64 {
	switch g.Rand.IntN(16) {
	case 0:
		return []int64{math.MinInt64, math.MaxInt64, -1, math.MaxInt32}[g.Rand.IntN(4)]
	case 1, 2:
		return int64(g.Rand.Uint64())
	case 3, 4:
		return int64(g.Rand.Uint64()) >> g.Rand.IntN(64)
	case 5, 6, 7:
		return g.Rand.Int64N(40)
	default:
		return g.Rand.Int64N(6)
	}
}

func (g *Garbage) float() float64 {
	if g.Rand.IntN(8) == 0 {
		return []float64{math.NaN(), math.Inf(1), math.Inf(-1), 0, math.MaxFloat64}[g.Rand.IntN(5)]
	}
	return g.Rand.NormFloat64() * math.Pow(10, float64(g.Rand.IntN(30)-12))
}
