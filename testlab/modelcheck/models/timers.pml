/* What every model is written in: timers in continuous time, steps, and claims.
 *
 * A timer ends at any time within its window, chosen afresh at each start. That
 * covers drift, and a message is a timer too. Steps take no time. Those that fall
 * at the same instant are tried in every order. Time cannot pass the end of a timer
 * that has no option in the loop, which is how a model assumes a deadline.
 */

int zone;    /* its number in zones.h, or 0 once the story is over */
int running; /* the set of timers */
int first;   /* those of them that can be the next to end */
byte which;  /* these two are 0 between steps */
bool finished;

c_code {
\#include "zones.h"
}

#define NODES 3 /* the correct ones. The liar has no state: it is a choice in their steps. */
#define ALL   7 /* the set of them */

#define HAS(set, i)  ((set) >> (i) & 1)
#define ADD(set, i)  set = set | 1 << (i)
#define DROP(set, i) set = set & ~(1 << (i))
#define SIZE(set)    (HAS(set, 0) + HAS(set, 1) + HAS(set, 2) + HAS(set, 3))

#define RUNNING(t)       HAS(running, t)
#define stop(t)          DROP(running, t)
#define start(t, window) which = t; c_code { START(now.which, window, shortest, longest) }
/* These heed one end of the window, and so allow more. The first is also a timer
 * in an arbitrary state. Where the other end does not matter, they save many zones.
 */
#define start_at_most(t, window)  which = t; c_code { START(now.which, window, 0, longest) }
#define start_at_least(t, window) which = t; c_code { START(now.which, window, shortest, NEVER) }

/* Six timers, one for each link, numbered from 0. */
#define LINK(from, to) (2 * (from) + ((to) + 2 - (from)) % NODES)
#define broadcast(links, from) start(links + 2 * (from), DELAY); start(links + 2 * (from) + 1, DELAY)

#define when(holds, action) if :: holds -> action :: else fi

/* The driver demands that each goal is reached, and that some control breaks each claim. */
#define goal(name)         c_code { SAY_ONCE(reached, name) }
#define broken(name)       c_code { SAY_ONCE(broken, name) }; assert(false)
#define claim(name, holds) when(!(holds), broken(name))
#define finish()           finished = true

#define STORE which = 0; if :: finished -> zone = 0 :: else -> c_code { store_zone(); } fi; finished = false
#define LIVE  zone != 0 && c_expr { !COVERED }

/* The first step, and the two kinds of option in a model's loop. */
#define FIRST(action) d_step { action; STORE }
#define ANY_TIME(guard, action) :: d_step { \
	(guard) && LIVE -> c_code { load_zone(); TRACE(action); }; action; STORE }
#define AT_END(t, action) AT_END_IF(t, true, action)
#define AT_END_IF(t, guard, action) :: d_step { \
	HAS(first, t) && (guard) && LIVE -> \
	c_code { load_zone(); end_timer(t); TRACE(action); }; action; STORE }

#define EACH_NODE(options) options(0) options(1) options(2)
#define EACH_LINK(options) options(0, 1) options(0, 2) options(1, 0) options(1, 2) options(2, 0) options(2, 1)
