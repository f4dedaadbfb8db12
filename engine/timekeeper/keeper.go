package timekeeper

import (
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// unseeded is a value that damage is unlikely to produce.
const unseeded = 0x9E3779B97F4A7C15

// Keeper is one node's time layer. The nodes agree on a clock that exists only
// as a line over each one's free-running time; each then makes its PHC follow
// that line. So a slow or inexact device never disturbs the agreement.
//
// The keeper only passes values between its parts. None of them knows of it,
// and each changes nothing but itself.
type Keeper struct {
	cfg  settings `scramble:"-"`
	host Host     `scramble:"-"`
	memory

	peers   []peer
	latched []flag // by node, for the current run
	leases  leases

	candidates []candidate
	scratch    []float64
	buffer     [BodySize + termsSize]byte
}

// memory is the state that is not about one peer. Its zero value knows nothing.
type memory struct {
	due, nextSend, lastRound timebase.Local
	turn                     uint32

	timescales timescales
	epoch      uint32
	// ownHardware is set while the NIC stamps the frames of enough peers.
	ownHardware bool

	clock agreedClock
	// checksum covers the clock, flywheel, timescales and state. The pins and
	// the PHC go wherever those say, so damaged ones must not be believed.
	checksum int64
	// seed is unseeded until the clock has been taken from the system's or resumed.
	seed uint64
	// resumed runs from a start with the cluster's time on the PHC.
	resumed stopwatch

	lock       lock
	joiner     joiner
	steering   steering
	flywheel   flywheel
	calibrator calibrator
	stability  stability
	refclock   refclock
	references references
	stepper    stepper
	servo      servo

	// The last round's: what our frames promise, what they may soon, and what is owed.
	terms, intended terms
	obligations     obligations
	// released is set while nobody can be in holdover, and engaged while the PHC may be moved.
	released, engaged bool

	lostStamps, lateStamps uint64
}

// New makes a keeper that is acquiring. It does not call the host.
func New(cfg Config, host Host, now timebase.Local) (*Keeper, error) {
	s, err := newSettings(cfg)
	if err != nil {
		return nil, err
	}
	k := &Keeper{
		cfg: s, host: host, peers: make([]peer, cfg.Nodes), latched: make([]flag, cfg.Nodes),
		leases: leases{each: make([]lease, cfg.Nodes)}, candidates: make([]candidate, cfg.Nodes), scratch: make([]float64, cfg.Nodes),
	}
	k.forget(now)
	k.seed = unseeded
	// Nodes that start together should not send together.
	k.due = now.Add(cfg.Interval * time.Duration(cfg.Self) / time.Duration(cfg.Nodes) % s.tick)
	k.nextSend = k.due
	return k, nil
}

// forget starts afresh. The agreed clock will be taken from the PHC.
func (k *Keeper) forget(now timebase.Local) {
	k.memory = memory{due: now, nextSend: now, lastRound: now, epoch: k.epoch + uint32(now) + 1}
	k.joiner.newcomer = true
	clear(k.peers)
	clear(k.latched)
	clear(k.leases.each)
	k.leases = leases{each: k.leases.each}
	k.updateChecksum()
}

func (k *Keeper) computeChecksum() int64 {
	return checksum(k.clock.checksum()^checksum(k.flywheel.checksum(), 0, k.flywheel.calibrated, k.flywheel.age), k.timescales.cross.checksum()^k.timescales.phc.checksum(), k.clock.base, float64(k.lock.state)+1)
}

// updateChecksum ends every call that may change what the checksum covers.
func (k *Keeper) updateChecksum() { k.checksum = k.computeChecksum() }

// repair starts afresh if the state is one that the keeper cannot have reached.
// Whatever passes is flushed out by the next measurements, or expires.
func (k *Keeper) repair(now timebase.Local) {
	if k.valid(now) {
		return
	}
	k.forget(now)
	k.host.Entered(Acquiring, "the time layer's state was damaged")
	k.servo.stopPins(&k.cfg, now, k.host)
}

func (k *Keeper) valid(now timebase.Local) bool {
	return k.checksum == k.computeChecksum() && k.clock.valid() && k.timescales.valid(now) && k.lock.valid(now) &&
		(k.timescales.known && !k.timescales.unread || k.lock.state == Acquiring) &&
		(!k.timescales.known || inRange(k.clock.read(k.timescales.free(now)))) &&
		within(k.clock.rate-k.clock.base, fastSlewFactor*acquiringCreep+1) && within(k.clock.base, k.cfg.maxBase()) &&
		k.steering.valid() && k.flywheel.valid(k.cfg.maxBase()) && k.servo.valid() &&
		between(k.terms.maxSlew, 0, fastSlewFactor*acquiringCreep) && within(k.references.rate, k.cfg.maxBase())
}

// Report takes a reading of the device.
func (k *Keeper) Report(now timebase.Local, r *device.Report) {
	k.repair(now)
	if !within(r.FrequencyPPB, saneFrequency) || r.Valid && (r.Local > now || r.Local < 0) {
		return
	}
	known := k.timescales.known
	if k.timescales.update(r, k.cfg.rateRange) {
		k.jumped(now)
	}
	if !known && k.timescales.known {
		k.startClock(now, r)
	}
	k.servo.acknowledge(now, r)
	k.refclock.report(now, k.cfg.holds(k.cfg.Self), r, &k.timescales, k.cfg.rateRange)
	k.servo.placeEdge(&k.cfg, now, k.host, &k.timescales)
	k.updateChecksum()
}

// startClock takes the first reading: the PHC's if that has the cluster's time,
// or after damage, and else the system's.
func (k *Keeper) startClock(now timebase.Local, r *device.Report) {
	s, earlier := &k.cfg, &k.cfg.Checkpoint
	start := line{at: k.timescales.free(r.Local), reading: r.PHC, rate: r.FrequencyPPB}
	booting := k.seed == unseeded
	resumes := booting && earlier.ranOn(r)
	if booting && !resumes && r.System > 0 && inRange(r.System) {
		start.reading = timebase.PHC(r.System)
	}
	if booting && !resumes && s.HasFrequency {
		start.rate = s.FrequencyPPB
	}
	if !within(start.rate, s.rateRange) {
		start.rate = 0
	}
	k.seed, k.clock = 0, agreedClock{start, start.rate}
	k.flywheel.restart(&k.clock, start.at)
	if !booting {
		return
	}
	promised := terms{grant: min(earlier.Promised, s.MaxHoldover), maxSlew: k.lock.maxSlew(s), anchored: earlier.Anchored}
	var kept *line
	if resumes {
		k.resume(now, start.at)
		if earlier.Following && (!promised.anchored || earlier.stayedAnchored(r, s.worst.envelope())) {
			kept = &k.flywheel.line
		}
	}
	k.leases.inherit(s, now, promised, kept)
}

// resume goes on from the checkpoint. A crystal's rate is too old there, and the PHC's is taken instead.
func (k *Keeper) resume(now timebase.Local, free timebase.Free) {
	earlier := &k.cfg.Checkpoint
	k.resumed.start(now)
	k.joiner.newcomer, k.stepper.resumed = false, true
	if k.cfg.worst != Crystal && within(k.clock.base-earlier.FlywheelPPB, hardwareSlew) {
		k.clock.base = earlier.FlywheelPPB
		k.clock.move(free, 0, 0)
		k.flywheel.restart(&k.clock, free)
		k.flywheel.age = min(max(earlier.Learnt.Seconds(), 0), k.cfg.worst.envelope().learningTime())
	}
	if within(earlier.CalibratedPPB, k.cfg.maxBase()) {
		k.flywheel.calibrated = earlier.CalibratedPPB
	}
}

// jumped is called when the PHC was stepped, by us or by its driver.
func (k *Keeper) jumped(now timebase.Local) {
	k.enter(now, Acquiring, "the clock jumped")
	k.servo.lastJump.start(now)
	k.refclock.forgetOffset()
	if !slices.ContainsFunc(k.peers, func(p peer) bool { return p.byNIC > 0 }) {
		return
	}
	// Hardware stamps are finer than the readings that bridge the jump.
	k.epoch++
	for i := range k.peers {
		with := k.pairing(i)
		k.peers[i].dropStamps(&with)
	}
}

func (k *Keeper) enter(now timebase.Local, state State, reason string) {
	if !k.lock.enter(state, now) {
		return
	}
	k.updateChecksum()
	if k.host.Entered(state, reason); state == Acquiring {
		k.servo.stopPins(&k.cfg, now, k.host)
	} else {
		k.stepper.pulsed = true
	}
}

// Beat takes the top level's pulse. With OutputBeat it schedules an edge.
func (k *Keeper) Beat(now timebase.Local) {
	if k.cfg.Output == OutputBeat {
		k.repair(now)
		k.servo.beat(&k.cfg, now)
		k.servo.placeEdge(&k.cfg, now, k.host, &k.timescales)
	}
}

// Advance runs the timers, and returns when it must be called next.
func (k *Keeper) Advance(now timebase.Local) timebase.Local {
	tick := k.cfg.tick
	if k.due > now && k.due <= now.Add(tick+tick/(ditherParts/2)) && k.checksum == k.computeChecksum() {
		return k.due
	}
	k.repair(now)
	k.due = nextAfter(k.due, tick, now).Add(k.dither())

	round := tick >= roundPeriod || !k.lastRound.Within(roundPeriod-tick/2, now)
	if round {
		k.round(now)
		k.updateChecksum()
	}
	if soon := now.Add(tick / 2); k.nextSend <= soon || k.nextSend > soon.Add(k.cfg.Interval) {
		k.nextSend = k.due.Add(k.cfg.Interval - tick)
		k.sendAll(now)
	}
	// A command wakes another thread, which would disturb the frames' stamps.
	if round && k.timescales.known {
		k.drive(now)
	}
	return k.due
}

// nextAfter keeps a timer's phase, unless it has missed a whole period.
func nextAfter(due timebase.Local, period time.Duration, now timebase.Local) timebase.Local {
	if due.Within(period/2, now) {
		return due.Add(period)
	}
	return now.Add(period)
}

// A tick is moved by up to one part in ditherParts of itself, either way. That
// is far longer than a frame takes to handle, and leaves the rounds nearly even.
const ditherParts = 8

// dither keeps frames with software stamps from meeting the same timer, or the
// same peer's frames, for seconds on end.
func (k *Keeper) dither() time.Duration {
	if k.ownHardware {
		return 0
	}
	const topByte = 56 // bits below the best mixed byte
	draw := uint64(checksum(int64(k.due), int64(k.cfg.Self), 0, 0))
	return k.cfg.tick * time.Duration(int8(draw>>topByte)) / (ditherParts * -math.MinInt8)
}
