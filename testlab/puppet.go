package testlab

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/appliance/daemon"
	"github.com/pulseapp/pulseapp/internal/base/scramble"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/adversary"
)

// order is what the lab tells a puppet, as JSON on its standard input. The first
// is for its start, and may be empty.
type order struct {
	Attack   string
	Plot     adversary.Plot
	Scramble bool
	Seed     uint64 // of the garbage
}

// puppet is a node that is correct until the lab orders otherwise.
type puppet struct {
	*adversary.Machine
	cfg    core.Config
	orders chan order
}

// PuppetHooks makes a daemon follow the orders that a lab writes to r.
func PuppetHooks(r io.Reader) (daemon.Hooks, error) {
	decoder, orders := json.NewDecoder(r), make(chan order, 16)
	var first order
	if err := decoder.Decode(&first); err != nil {
		return daemon.Hooks{}, fmt.Errorf("no order on standard input (%w); only the lab starts this command", err)
	}
	go func() {
		for {
			var next order
			if decoder.Decode(&next) != nil {
				return
			}
			orders <- next
		}
	}()
	return daemon.Hooks{Build: func(cfg core.Config, out core.Output, now timebase.Local) (core.Machine, error) {
		machine, err := adversary.NewDormant(cfg, out, now)
		if err != nil {
			return nil, err
		}
		p := &puppet{Machine: machine, cfg: cfg, orders: orders}
		return p, p.obey(first, now)
	}}, nil
}

func (p *puppet) Advance(now timebase.Local) timebase.Local {
	select {
	case o := <-p.orders:
		// An order that failed in silence would let a trial pass untried.
		if err := p.obey(o, now); err != nil {
			panic(err)
		}
	default:
	}
	return p.Machine.Advance(now)
}

func (p *puppet) obey(o order, now timebase.Local) error {
	if o.Scramble {
		garbage := scramble.Garbage{Rand: rand.New(rand.NewPCG(o.Seed, uint64(p.cfg.Self))), Now: now, Span: p.cfg.Plan.Bound}
		if err := garbage.Fill(p.Machine); err != nil {
			return err
		}
	}
	if o.Attack == "" {
		return nil
	}
	return p.Turn(o.Attack, o.Plot, now)
}
