package beat

import "math"

// The spans of time that docs/design/proof.md names, the inequalities that its
// lemmas use, and the bound that follows. All are in the model's terms.

// spread is how far apart the nodes last start T2, after one has seen a quorum.
func (v *solution) spread() float64 { return v.t1 + v.tlisten + 2 }

// longestRun is the time from the last node's entering a joint run to its end.
func (v *solution) longestRun() float64 {
	return v.s0 + v.s1 + 1 + float64(v.level.Rounds)*(v.s2+v.s3+1)
}

// lastStray is how far into a quiet window a pulse can come that is not everybody's.
func (v *solution) lastStray(theta float64) float64 { return v.rho + 2*v.tcons + 1 - v.s0/theta }

// settle is how long after a correct block's pulse a voter can still signal.
func (v *solution) settle() float64 { return sigma + 2 + v.tidle + v.tatt + v.tvote }

// Every voter signals from groupBefore before any go until groupAfter after it.
func (v *solution) groupBefore() float64 { return 2*v.tvote + 1 }
func (v *solution) groupAfter() float64  { return v.tvote + 1 }

// nextWindow is the time from a resync pulse of block 1 until a correct block 0
// has had a whole quiet window.
func (v *solution) nextWindow() float64 {
	return v.groupAfter() + v.tmute + v.phiMax[0] + v.rho + v.psi
}

// roomForBlock0 is the true time for which a signal of block 1 must bar its next.
func (v *solution) roomForBlock0() float64 { return v.groupBefore() + v.nextWindow() }

// dividerLag is how much longer than X a block's period can be: X may end just
// after a run began.
func (v *solution) dividerLag() float64 {
	if v.level.Faults == 0 {
		return 0
	}
	return sigma + v.tcons + v.periodMax
}

type condition struct {
	name           string
	larger, lesser float64
}

// conditions lists the proof's inequalities, each with the number of its lemma.
func (v *solution) conditions(theta float64) []condition {
	e, stray := 1-1/theta, v.lastStray(theta)
	return []condition{
		{"1: S0/ϑ ≥ τ+d", v.s0 / theta, v.tau + 1},
		{"1: S1/ϑ ≥ e·S0+τ", v.s1 / theta, e*v.s0 + v.tau},
		{"1: S2/ϑ ≥ 3d", v.s2 / theta, 3},
		{"1: S3/ϑ ≥ e·S2+2d", v.s3 / theta, e*v.s2 + 2},
		{"1: Tcons/ϑ ≥ τ+run+σ", v.tcons / theta, v.tau + v.longestRun() + sigma},
		{"2: Tlisten/ϑ ≥ Tquorum+2d", v.tlisten / theta, v.tquorum + 2},
		{"2: T2/ϑ ≥ spread", v.t2 / theta, v.spread()},
		{"2: τ ≥ spread+e·T2", v.tau, v.spread() + e*v.t2},
		{"3: T1/ϑ ≥ σ+d", v.t1 / theta, sigma + 1},
		{"3: Tquorum/ϑ ≥ e·T1+σ+d", v.tquorum / theta, e*v.t1 + sigma + 1},
		{"3: (T1+Twait)/ϑ ≥ the longest period", (v.t1 + v.twait) / theta, v.periodMax},
		{"5: Tactive/ϑ ≥ stray+T1+Twait", v.tactive / theta, stray + v.t1 + v.twait},
		{"5: Twait ≥ d+2Tlisten+T2+Tcons", v.twait, 1 + 2*v.tlisten + v.t2 + v.tcons},
		{"5: τ ≥ ρ+e·Tactive", v.tau, v.rho + e*v.tactive},
		{"5: Ψ ≥ Tactive+ρ", v.psi, v.tactive + v.rho},
		{"6: X_0/ϑ ≥ Φ⁻_0", v.x[0] / theta, v.phiMin[0]},
		{"6: X_1/ϑ ≥ Φ⁻_1", v.x[1] / theta, v.phiMin[1]},
		{"6: Φ⁺_0 ≥ X_0+lag", v.phiMax[0], v.x[0] + v.blocks[0].dividerLag()},
		{"6: Φ⁺_1 ≥ X_1+lag", v.phiMax[1], v.x[1] + v.blocks[1].dividerLag()},
		{"7: Tidle/ϑ ≥ σ+d", v.tidle / theta, sigma + 1},
		{"7: Tvote/ϑ ≥ σ+2d", v.tvote / theta, sigma + 2},
		{"7: ρ ≥ σ+d+e·Tvote", v.rho, sigma + 1 + e*v.tvote},
		{"7: Φ⁻_0 ≥ Tmin_0+settle", v.phiMin[0], v.tmin[0] + v.settle()},
		{"7: Φ⁻_1 ≥ Tmin_1+settle", v.phiMin[1], v.tmin[1] + v.settle()},
		{"8: Tatt/ϑ ≥ Tvote+2d", v.tatt / theta, v.tvote + 2},
		{"9: Tmute/ϑ ≥ Ψ", v.tmute / theta, v.psi},
		{"9: Φ⁻_1 ≥ Ψ+ρ", v.phiMin[1], v.psi + v.rho},
		{"10: Φ⁻_0 ≥ Ψ+ρ", v.phiMin[0], v.psi + v.rho},
		{"10: Tmin_1/ϑ ≥ 3Tvote+2d+Tmute+Φ⁺_0+ρ+Ψ", v.tmin[1] / theta, v.roomForBlock0()},
		{"10: 2Φ⁺_0 ≥ Tmute+2Tvote+2d", 2 * v.phiMax[0], v.tmute + v.groupBefore() + 1},
		{"11: Φ⁻_0 ≥ d+Tlisten+T1+Twait", v.phiMin[0], 1 + v.tlisten + v.t1 + v.twait},
	}
}

// brokenCondition names an inequality that v does not satisfy. It catches an
// iteration that has not converged, and any slip in the closed forms.
func (s *solver) brokenCondition(v *solution) string {
	for _, c := range v.conditions(s.theta) {
		const rounding = 1 - 1e-9
		if !(c.larger >= c.lesser*rounding) {
			return "lemma " + c.name
		}
	}
	return ""
}

// recovery is the time from block h being in step until this level is, if it
// takes so many quiet windows.
func (v *solution) recovery(h, attempts int) float64 {
	heard := 2*v.phiMax[h] + sigma + 1 + v.tvote
	if h == 1 {
		return heard + float64(attempts-1)*v.phiMax[1] + v.psi + v.tcons
	}
	return heard + float64(attempts)*(v.phiMax[0]+v.rho+v.psi+v.nextWindow()) + v.tcons
}

func (v *solution) bound(attempts int) float64 {
	if v.level.Faults == 0 {
		return 0
	}
	var bound float64
	for h, b := range v.blocks {
		bound = max(bound, b.bound(attempts)+v.recovery(h, attempts))
	}
	return bound
}

// risk is the probability that some level on the way up from a correct leader
// fails all of its attempts. An attempt needs one agreement on mixed inputs.
func (v *solution) risk(attempts int) float64 {
	if v.level.Faults == 0 {
		return 0
	}
	below := max(v.blocks[0].risk(attempts), v.blocks[1].risk(attempts))
	return below + math.Pow(1-v.routines[0].Agreement, float64(attempts))
}

// wantedConfidence is what Bound is stretched to reach with a randomised routine.
const wantedConfidence = 0.999

// attempts returns the least number that gives the wanted confidence, and the
// confidence that it gives.
func (v *solution) attempts() (int, float64) {
	const most = 1 << 14
	attempts := 1
	for attempts < most && 1-v.risk(attempts) < wantedConfidence {
		attempts++
	}
	return attempts, max(0, 1-v.risk(attempts))
}
