/* Lemma 7: from its second pulse on, a correct block is heard. This is voter.go,
 * and the block's Tmin in validator.go. Nodes 0 and 1 are the block, and keep lemma 6.
 *
 * The story begins in any state, at the block's first pulse. While anything from
 * that or before can still be sent, arrive or count, any voter may become active.
 * After that, a voter keeps one window for each kind of message, from the first
 * to arrive. The liar's VOTE may come at any time.
 */

#include "timers.pml"

#define MEMBERS 2

#define ACTIVE  0  /* + node: Tvote */
#define HOLD    3  /* + node: Tmin */
#define PULSED  6  /* + node: Tidle */
#define QUORATE 9  /* + node: Tvote, from the first VOTE */
#define BLOCKS  12 /* + link, from a member */
#define VOTES   16 /* + link */
#define PERIOD  22
#define PAST    23 /* each stage of the first pulse */
#define SKEW    24
#define EARLY   25
#define LATE    26

mtype = { sending, blocks_flying, votes_flying, votes_counting, settled };
mtype past = sending;
byte blocks[NODES], votes[NODES]; /* how many have come from nodes */
byte passed;                      /* the set of voters */
byte owing;                       /* those that have yet to signal for this pulse */

inline pastFades() {
	if
	:: past == sending -> past = blocks_flying; start(PAST, DELAY)
	:: past == blocks_flying -> past = votes_flying; start(PAST, DELAY)
	:: past == votes_flying -> past = votes_counting; start_at_most(PAST, TATT)
	:: else -> past = settled
	fi
}

inline firstPulse() {
	start_at_most(HOLD, TMIN); start_at_most(HOLD + 1, TMIN); start_at_most(HOLD + 2, TMIN);
	start_at_most(PAST, SIGMA);
	start_at_least(PERIOD, BLOCK_PERIOD)
}

inline activate(v) { when(!RUNNING(ACTIVE + v), start(ACTIVE + v, TVOTE)) }

inline stir(v) { start_at_most(ACTIVE + v, TVOTE) }

inline onVote(v) {
	votes[v]++;
	when(votes[v] == 1, start_at_least(QUORATE + v, TVOTE));
	when(votes[v] > FAULTS, activate(v));
	when(votes[v] >= QUORUM && RUNNING(QUORATE + v), ADD(passed, v); stop(QUORATE + v))
}

inline onBlock(v) {
	blocks[v]++;
	if
	:: blocks[v] == 1 -> start_at_least(PULSED + v, TIDLE)
	:: blocks[v] == MEMBERS && RUNNING(PULSED + v) -> stop(PULSED + v); activate(v); broadcast(VOTES, v); onVote(v)
	:: else
	fi
}

inline sendBlock(v) {
	broadcast(BLOCKS, v);
	onBlock(v)
}

/* The members are alike, so node 0 may as well be the first. */
inline pulse() {
	claim(voters_are_idle, past == settled && !RUNNING(ACTIVE) && !RUNNING(ACTIVE + 1) && !RUNNING(ACTIVE + 2));
	owing = ALL;
	start_at_least(PERIOD, BLOCK_PERIOD);
	start_at_most(SKEW, SIGMA);
	start_at_most(EARLY, EARLIEST_GO);
	start_at_least(LATE, LATEST_GO);
	sendBlock(0)
}

inline signal(v) {
	if
	:: owing != 0 ->
		claim(all_signal_go, HAS(owing, v) && HAS(passed, v));
		claim(the_go_counts, !RUNNING(HOLD + v));
		claim(go_not_too_soon, !RUNNING(EARLY));
		DROP(owing, v); DROP(passed, v);
		blocks[v] = 0; votes[v] = 0;
		when(owing == 0, goal(all_go); stop(LATE))
	:: else
	fi;
	start_at_most(HOLD + v, TMIN)
}

inline tooLate() { broken(go_not_too_late) }

#define NODE(v) \
	ANY_TIME(!RUNNING(ACTIVE + v) && past != settled, stir(v)) \
	ANY_TIME(!RUNNING(ACTIVE + v) && votes[v] > 0, activate(v)) \
	AT_END(ACTIVE + v, signal(v)) \
	AT_END(HOLD + v, skip) \
	AT_END(PULSED + v, skip) \
	AT_END(QUORATE + v, skip)
#define WIRE(from, v)        AT_END(VOTES + LINK(from, v), onVote(v))
#define MEMBER_WIRE(from, v) AT_END(BLOCKS + LINK(from, v), onBlock(v))

active proctype cluster() {
	FIRST(firstPulse());
	do
	AT_END(PAST, pastFades())
	AT_END(PERIOD, pulse())
	AT_END(SKEW, sendBlock(1))
	AT_END(EARLY, skip)
	AT_END(LATE, tooLate())
	EACH_NODE(NODE)
	EACH_LINK(WIRE)
	MEMBER_WIRE(0, 1) MEMBER_WIRE(0, 2) MEMBER_WIRE(1, 0) MEMBER_WIRE(1, 2)
	od
}
