// SPDX-License-Identifier: GPL-2.0
/*
 * Four PTP clocks made of arithmetic on CLOCK_MONOTONIC_RAW, for the guest test.
 * The kernel's own PTP core stands between them and pulseapp. /proc/pulsetest
 * tells what left their pins, and takes orders:
 *
 *	pulse AT PERIOD		a receiver on pin 1 of clock 0, in raw nanoseconds
 *	reset CLOCK		what a link reset does to an igb's clock
 *	carrier NIC ON		1 plugs a cable in, and 0 pulls it
 *	jumper CLOCK ON		the same for the wire from its pin 0 to its pin 3, which is on at first
 *	late CLOCK NS		from now on its edges come this much later than was asked
 *
 * Each clock offers another kind of cross-stamp. Clock 0 goes by the name igc and
 * has that driver's habits; the others have no profile in pulseapp. The inputs of
 * clocks 0 and 1 always stamp both edges, and the others' those that are asked for.
 */
#include <linux/math64.h>
#include <linux/module.h>
#include <linux/proc_fs.h>
#include <linux/ptp_clock_kernel.h>
#include <linux/seq_file.h>
#include <linux/uaccess.h>
#include <linux/workqueue.h>

#include "pulsetest.h"

#define PINS		4
#define RECEIVER_PIN	1
#define JUMPER_FROM	0
#define JUMPER_TO	3
#define JUMPER_DELAY	25
#define INPUTS		2
#define PULSE_WIDTH	(100 * NSEC_PER_MSEC)
#define RATE_BITS	36
#define MAX_NOTES	4096

struct input {
	int pin;
	unsigned int edges; /* none while it is off */
};

struct test_clock {
	struct ptp_clock_info info;
	struct ptp_pin_desc pins[PINS];
	struct ptp_clock *ptp;

	/* At the raw time "at", the clock read "time" and a fraction. */
	s64 at, time, fraction;
	/* In units of 2^-RATE_BITS. */
	s64 drift, steering;

	/* The output's next rising edge, or 0; a period of 0 gives only that one. */
	s64 next, period;
	/* While the output is high, when it falls; else 0. */
	s64 fall, width;
	s64 late;
	int output_pin;
	bool jumper_off;
	struct input inputs[INPUTS];
};

struct note {
	const char *kind;
	int clock;
	s64 raw, time, detail;
};

static DEFINE_SPINLOCK(lock);
static struct test_clock clocks[CLOCKS];
static struct note notes[MAX_NOTES];
static int note_count;
static s64 pulse_at, pulse_period;

static void tick(struct work_struct *work);
static DECLARE_DELAYED_WORK(ticker, tick);

static struct test_clock *of(struct ptp_clock_info *info)
{
	return container_of(info, struct test_clock, info);
}

static bool is_igc(const struct test_clock *c)
{
	return c == &clocks[0];
}

static void note(const char *kind, const struct test_clock *c, s64 raw, s64 time, s64 detail)
{
	if (note_count < MAX_NOTES)
		notes[note_count++] = (struct note){ kind, c - clocks, raw, time, detail };
}

static s64 gain(const struct test_clock *c, s64 elapsed)
{
	return c->fraction + elapsed * (c->drift + c->steering);
}

static s64 reading(const struct test_clock *c, s64 raw)
{
	return c->time + raw - c->at + (gain(c, raw - c->at) >> RATE_BITS);
}

s64 pulsetest_read(int clock, s64 raw)
{
	s64 time;

	spin_lock_bh(&lock);
	time = reading(&clocks[clock], raw);
	spin_unlock_bh(&lock);
	return time;
}

int pulsetest_index(int clock)
{
	return ptp_clock_index(clocks[clock].ptp);
}

static void stamp(struct test_clock *c, int pin, unsigned int edge, s64 time)
{
	struct ptp_clock_event event = { .type = PTP_CLOCK_EXTTS, .timestamp = time };

	for (event.index = 0; event.index < INPUTS; event.index++) {
		if (c->inputs[event.index].pin == pin && c->inputs[event.index].edges & edge)
			ptp_clock_event(c->ptp, &event);
	}
}

static void stamp_output(struct test_clock *c, unsigned int edge, s64 time)
{
	if (c->output_pin == JUMPER_FROM && !c->jumper_off)
		stamp(c, JUMPER_TO, edge, time + JUMPER_DELAY);
}

/* Lets the output fall, if that is due by the given time. */
static void lower(struct test_clock *c, s64 time)
{
	if (c->fall && c->fall <= time) {
		stamp_output(c, PTP_FALLING_EDGE, c->fall);
		c->fall = 0;
	}
}

static void stamp_receiver(struct test_clock *c, s64 now)
{
	s64 rise, edge;

	if (!is_igc(c) || !pulse_period)
		return;
	for (rise = c->at - (c->at - pulse_at) % pulse_period; rise <= now; rise += pulse_period) {
		for (edge = rise; edge <= rise + PULSE_WIDTH; edge += PULSE_WIDTH) {
			if (edge > c->at && edge <= now)
				stamp(c, RECEIVER_PIN, edge == rise ? PTP_RISING_EDGE : PTP_FALLING_EDGE, reading(c, edge));
		}
	}
}

/* Works out what happened on the pins up to now. The lock is held. */
static void advance(struct test_clock *c)
{
	s64 now = ktime_get_raw_ns(), time = reading(c, now);

	while (c->next && c->next <= time) {
		s64 ahead = c->next - c->time;

		note("edge", c, c->at + ahead - (gain(c, ahead) >> RATE_BITS), c->next, c->output_pin);
		lower(c, c->next);
		stamp_output(c, PTP_RISING_EDGE, c->next);
		c->fall = c->next + c->width;
		c->next = c->period ? c->next + c->period : 0;
	}
	lower(c, time);
	stamp_receiver(c, now);
	c->fraction = gain(c, now - c->at) & (BIT_ULL(RATE_BITS) - 1);
	c->time = time;
	c->at = now;
}

static void take(struct test_clock *c)
{
	spin_lock_bh(&lock);
	advance(c);
}

static int release(int result)
{
	spin_unlock_bh(&lock);
	return result;
}

static void shift_output(struct test_clock *c, s64 by)
{
	if (c->next)
		c->next += by;
	if (c->fall)
		c->fall += by;
}

static void tick(struct work_struct *work)
{
	int i;

	for (i = 0; i < CLOCKS; i++) {
		take(&clocks[i]);
		release(0);
	}
	schedule_delayed_work(&ticker, HZ / 10);
}

static int test_adjfine(struct ptp_clock_info *info, long scaled_ppm)
{
	take(of(info));
	of(info)->steering = ((s64)scaled_ppm << (RATE_BITS - 16)) / 1000000;
	return release(0);
}

/* A running output counts on regardless, so a careless step puts it off the second. */
static int test_adjtime(struct ptp_clock_info *info, s64 delta)
{
	struct test_clock *c = of(info);

	take(c);
	note(c->next ? "live-step" : "step", c, c->at, c->time, delta);
	c->time += delta;
	shift_output(c, delta);
	return release(0);
}

static int test_gettimex(struct ptp_clock_info *info, struct timespec64 *ts, struct ptp_system_timestamp *sts)
{
	s64 raw;

	spin_lock_bh(&lock);
	ptp_read_system_prets(sts);
	raw = ktime_get_raw_ns();
	ptp_read_system_postts(sts);
	*ts = ns_to_timespec64(reading(of(info), raw));
	return release(0);
}

static int test_gettime(struct ptp_clock_info *info, struct timespec64 *ts)
{
	return test_gettimex(info, ts, NULL);
}

static int test_crosststamp(struct ptp_clock_info *info, struct system_device_crosststamp *stamp)
{
	struct system_time_snapshot snapshot;

	spin_lock_bh(&lock);
	ktime_get_snapshot(&snapshot);
	stamp->device = reading(of(info), snapshot.raw);
	stamp->sys_realtime = snapshot.real;
	stamp->sys_monoraw = snapshot.raw;
	return release(0);
}

static int test_settime(struct ptp_clock_info *info, const struct timespec64 *ts)
{
	return -EOPNOTSUPP;
}

static s64 nanoseconds(const struct ptp_clock_time *t)
{
	return t->sec * NSEC_PER_SEC + t->nsec;
}

static int enable_output(struct test_clock *c, const struct ptp_perout_request *rq, int on)
{
	int pin = ptp_find_pin(c->ptp, PTP_PF_PEROUT, rq->index);
	s64 start = nanoseconds(&rq->start), period = nanoseconds(&rq->period), rise = 0;

	if (rq->flags & ~(is_igc(c) ? 0 : PTP_PEROUT_DUTY_CYCLE | PTP_PEROUT_ONE_SHOT))
		return -EOPNOTSUPP;
	if (on && pin < 0)
		return -EBUSY;
	if (on && period < 10 * NSEC_PER_MSEC)
		return -EINVAL;
	take(c);
	if (is_igc(c)) {
		start = max_t(s64, rq->start.sec, c->time / NSEC_PER_SEC + 2) * NSEC_PER_SEC + rq->start.nsec;
		rise = period / 2;
	}
	/* A pin that is stopped goes low at once. */
	c->fall = min(c->fall, c->time);
	lower(c, c->time);
	c->next = on && start > c->time ? start + rise + c->late : 0;
	c->width = rq->flags & PTP_PEROUT_DUTY_CYCLE ? nanoseconds(&rq->on) : period / 2;
	c->period = rq->flags & PTP_PEROUT_ONE_SHOT ? 0 : period;
	c->output_pin = pin;
	return release(0);
}

static int enable_input(struct test_clock *c, const struct ptp_extts_request *rq, int on)
{
	int pin = ptp_find_pin(c->ptp, PTP_PF_EXTTS, rq->index);
	unsigned int edges = c - clocks < 2 ? PTP_EXTTS_EDGES : rq->flags & PTP_EXTTS_EDGES;

	if (on && rq->flags & PTP_STRICT_FLAGS && (rq->flags & PTP_EXTTS_EDGES) != edges)
		return -EOPNOTSUPP;
	if (on && pin < 0)
		return -EBUSY;
	take(c);
	c->inputs[rq->index] = (struct input){ pin, on ? edges : 0 };
	return release(0);
}

static int test_enable(struct ptp_clock_info *info, struct ptp_clock_request *rq, int on)
{
	switch (rq->type) {
	case PTP_CLK_REQ_PEROUT:
		return enable_output(of(info), &rq->perout, on);
	case PTP_CLK_REQ_EXTTS:
		return enable_input(of(info), &rq->extts, on);
	default:
		return -EOPNOTSUPP;
	}
}

static int test_verify(struct ptp_clock_info *info, unsigned int pin, enum ptp_pin_function func, unsigned int chan)
{
	return func == PTP_PF_PHYSYNC ? -EOPNOTSUPP : 0;
}

static int show_notes(struct seq_file *file, void *unused)
{
	int i;

	spin_lock_bh(&lock);
	for (i = 0; i < CLOCKS; i++)
		advance(&clocks[i]);
	for (i = 0; i < note_count; i++)
		seq_printf(file, "%s %d %lld %lld %lld\n", notes[i].kind, notes[i].clock,
			   notes[i].raw, notes[i].time, notes[i].detail);
	return release(note_count < MAX_NOTES ? 0 : -ENOSPC);
}

static int open_notes(struct inode *inode, struct file *file)
{
	return single_open(file, show_notes, NULL);
}

static ssize_t take_order(struct file *file, const char __user *from, size_t size, loff_t *position)
{
	char order[64] = {};
	unsigned int index, on;
	s64 at, period, late;

	if (size >= sizeof(order) || copy_from_user(order, from, size))
		return -EINVAL;
	if (sscanf(order, "pulse %lld %lld", &at, &period) == 2 && period > 2 * PULSE_WIDTH) {
		take(&clocks[0]);
		pulse_at = at;
		pulse_period = period;
		return release(size);
	}
	if (sscanf(order, "reset %u", &index) == 1 && index < CLOCKS) {
		struct test_clock *c = &clocks[index];

		take(c);
		c->time = ktime_get_real_ns();
		c->steering = c->next = c->fall = 0;
		memset(c->inputs, 0, sizeof(c->inputs));
		note("reset", c, c->at, c->time, 0);
		return release(size);
	}
	if (sscanf(order, "jumper %u %u", &index, &on) == 2 && index < CLOCKS) {
		take(&clocks[index]);
		clocks[index].jumper_off = !on;
		return release(size);
	}
	if (sscanf(order, "late %u %lld", &index, &late) == 2 && index < CLOCKS) {
		take(&clocks[index]);
		shift_output(&clocks[index], late - clocks[index].late);
		clocks[index].late = late;
		return release(size);
	}
	if (sscanf(order, "carrier %u %u", &index, &on) == 2 && index < CLOCKS) {
		pulsetest_set_carrier(index, on);
		return size;
	}
	return -EINVAL;
}

static const struct proc_ops notes_ops = {
	.proc_open = open_notes,
	.proc_read = seq_read,
	.proc_write = take_order,
	.proc_lseek = seq_lseek,
	.proc_release = single_release,
};

static int add_clock(int index)
{
	static const int drift_ppm[CLOCKS] = { 60, -45, 20, -70 };
	struct test_clock *c = &clocks[index];
	int i;

	c->info = (struct ptp_clock_info){
		.owner = THIS_MODULE,
		.max_adj = 5000000,
		.n_ext_ts = INPUTS,
		.n_per_out = 1,
		.n_pins = PINS,
		.pin_config = c->pins,
		.adjfine = test_adjfine,
		.adjtime = test_adjtime,
		.gettime64 = test_gettime,
		.gettimex64 = index == 3 ? NULL : test_gettimex,
		.getcrosststamp = is_igc(c) ? test_crosststamp : NULL,
		.settime64 = test_settime,
		.enable = test_enable,
		.verify = test_verify,
	};
	strscpy(c->info.name, is_igc(c) ? "igc" : "pulsetest", sizeof(c->info.name));
	for (i = 0; i < PINS; i++) {
		snprintf(c->pins[i].name, sizeof(c->pins[i].name), "SDP%d", i);
		c->pins[i].index = i;
	}
	c->at = ktime_get_raw_ns();
	/* One clock starts in 1970, as many NICs do, and the others hours apart. */
	c->time = index == 2 ? 1 : ktime_get_real_ns() + index * 7654321987654LL;
	c->drift = drift_ppm[index] * (s64)BIT_ULL(RATE_BITS) / 1000000;
	c->ptp = ptp_clock_register(&c->info, NULL);
	return PTR_ERR_OR_ZERO(c->ptp);
}

/* Nothing is ever undone: the guest is powered off instead, or panics if this fails. */
static int __init pulsetest_init(void)
{
	int i, err = 0;

	for (i = 0; i < CLOCKS && !err; i++)
		err = add_clock(i);
	if (err || pulsetest_add_nics() || !proc_create("pulsetest", 0600, NULL, &notes_ops))
		panic("pulsetest: cannot register its devices");
	schedule_delayed_work(&ticker, 0);
	return 0;
}
module_init(pulsetest_init);

MODULE_DESCRIPTION("PTP clocks with pins, and their NICs, for pulseapp's guest test");
MODULE_LICENSE("GPL");
