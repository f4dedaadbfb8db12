/* Lemma 3: in step is for good. This is pulser.go and auxiliary.go, from one beat
 * to the next: PULSE, WAIT, G4, the quorum, T2, and a run that keeps lemma 1.
 *
 * A node keeps one window for each kind of message, from the first to arrive, and
 * counts on nothing once that is over. The liar's WAIT may come at any time.
 */

#include "timers.pml"

#define MAIN     0  /* + node: T1 */
#define AUX      3  /* + node: Tlisten or T2 */
#define WINDOW   6  /* + node: 2·T1 for PULSE */
#define QUORATE  9  /* + node: Tquorum */
#define PULSES   12 /* + link */
#define WAITS    18 /* + link */
#define SKEW     24
#define COUNTS   25 /* until the last WAIT counts nowhere */
#define WAITING  26 /* the first Twait */
#define ENTRY    27 /* TAU from the first entry, and then the longest run from the last */
#define RUN_MIN  28
#define TOO_SOON 29
#define TOO_LATE 30

mtype = { last_run, listen, read, input1, next_run, over };
mtype aux[NODES] = last_run;
byte pulses[NODES], waits[NODES]; /* how many have come from nodes */

#define NONE_IS(s) (aux[0] != s && aux[1] != s && aux[2] != s)
#define ALL_ARE(s) (aux[0] == s && aux[1] == s && aux[2] == s)
#define ALL_HEARD  (waits[0] == NODES && waits[1] == NODES && waits[2] == NODES)
#define G4_POSSIBLE(v) (waits[v] > 0 && (!ALL_HEARD || RUNNING(COUNTS)))

inline onPulse(v) {
	pulses[v]++;
	when(pulses[v] == 1, start_at_least(WINDOW + v, TWICE_T1))
}

inline pulse(v) {
	aux[v] = listen;
	start(MAIN + v, T1);
	broadcast(PULSES, v);
	onPulse(v);
	when(NONE_IS(last_run), stop(SKEW); start_at_most(TOO_SOON, PERIOD_MIN))
}

inline firstPulse() {
	start_at_most(SKEW, SIGMA);
	start_at_least(TOO_LATE, PERIOD_MAX);
	pulse(0)
}

/* G4, at the arrival of a WAIT, which is the liar's if lied is 1. */
inline g4(v, lied) {
	claim(no_g4_in_a_run, aux[v] != last_run && aux[v] != next_run);
	when(aux[v] == listen, aux[v] = read; start(AUX + v, TLISTEN));
	when(aux[v] == read && RUNNING(QUORATE + v) && waits[v] + lied >= QUORUM, aux[v] = input1; stop(QUORATE + v));
	when(aux[v] == input1, start(AUX + v, T2))
}

inline onWait(v) {
	waits[v]++;
	when(waits[v] == 1, start_at_least(QUORATE + v, TQUORUM));
	when(ALL_HEARD, start_at_most(COUNTS, TLISTEN));
	when(waits[v] > FAULTS, g4(v, 0))
}

inline t1Ends(v) {
	claim(all_send_wait, pulses[v] >= QUORUM && RUNNING(WINDOW + v));
	stop(WINDOW + v);
	when(!RUNNING(WAITING), start_at_least(WAITING, TWAIT));
	broadcast(WAITS, v);
	onWait(v)
}

inline auxEnds(v) {
	claim(all_see_a_quorum, aux[v] == input1);
	when(NONE_IS(next_run), start_at_least(ENTRY, TAU); start_at_least(RUN_MIN, SHORTEST_RUN));
	aux[v] = next_run;
	when(ALL_ARE(next_run), start_at_most(ENTRY, LONGEST_RUN))
}

#define ALL_ENTERED (NONE_IS(input1) && NONE_IS(read) && NONE_IS(listen))

/* Every input was 1, so the output is. */
inline nextPulse(v) {
	claim(period_not_too_short, !RUNNING(TOO_SOON));
	when(NONE_IS(over), start_at_most(SKEW, SIGMA));
	aux[v] = over;
	when(ALL_ARE(over), goal(all_pulse_again); finish())
}

inline lateEntry() { broken(entries_within_tau) }
inline waitEnds() { broken(nobody_recovers) }
inline tooLate() { broken(period_not_too_long) }

#define NODE(v) \
	ANY_TIME(v > 0 && aux[v] == last_run && aux[(v + 2) % NODES] != last_run, pulse(v)) \
	AT_END(MAIN + v, t1Ends(v)) \
	AT_END(WINDOW + v, skip) \
	AT_END(QUORATE + v, skip) \
	ANY_TIME(G4_POSSIBLE(v), g4(v, 1)) \
	AT_END(AUX + v, auxEnds(v)) \
	ANY_TIME(aux[v] == next_run && ALL_ENTERED && !RUNNING(RUN_MIN), nextPulse(v))
#define WIRE(from, v) \
	AT_END(PULSES + LINK(from, v), onPulse(v)) \
	AT_END(WAITS + LINK(from, v), onWait(v))

active proctype cluster() {
	FIRST(firstPulse()); /* The nodes are alike, so they may as well pulse in order. */
	do
	AT_END(COUNTS, skip)
	AT_END(RUN_MIN, skip)
	AT_END(TOO_SOON, skip)
	AT_END(TOO_LATE, tooLate())
	AT_END(WAITING, waitEnds())
	AT_END_IF(ENTRY, !ALL_ENTERED, lateEntry())
	EACH_NODE(NODE)
	EACH_LINK(WIRE)
	od
}
