//go:build ignore

// The kernel's side of a link: tell our frames from all others, find the sender
// by its cookie, hold it to its allowance, and stamp what is let in.
//
// A process without CAP_PERFMON gets a stricter verifier, which lets a pointer
// into a frame move only by a constant. So each layout has its own inlined copy
// of the rules.

#include <linux/bpf.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// These mirror internal/base/frame and internal/base/timebase; the tests build their
// frames from those packages.
#define TYPE_OURS 0x88B5
#define TYPE_PTP 0x88F7
#define TYPE_VLAN 0x8100
#define ETHERNET_SIZE 14
#define TAG_SIZE 4
#define PTP_SIZE 48
#define MAX_SIZE 1514
#define VLAN_MASK 0x0FFF
#define LANE_TIMED 1
#define LANE_WARM_UP 0xFF
#define SOURCE_NONE 0
#define SOURCE_XDP 2
#define SOURCE_HARDWARE 4

#define PAID_AT_ONCE 8

// Keeps the compiler from recomputing a value in a way that the verifier refuses.
#define OPAQUE(value) asm volatile("" : "+r"(value))

struct ethernet {
	__u8 to[6];
	__u8 from[6];
	__be16 type;
	__be16 tag;
	__be16 tagged_type;
} __attribute__((packed));

struct prefix {
	__u8 magic[3];
	__u8 version;
	__u8 lane;
	__u8 source;
	__u8 reserved[2];
	__u64 cookie;
	__u64 stamp;
} __attribute__((packed));

// An allowance is the time at which the next frame is due: each frame moves that
// on, and it may run ahead of the clock by a burst's worth. A few frames are paid
// for in advance, so that most need no look at the clock.
struct allowance {
	__u64 due;
	__u64 paid;
};

struct sender {
	__u64 cookie;
	struct allowance frames, warm_ups;
	__u64 limited;
};

struct settings {
	__u64 frame_ns;
	__u64 burst_ns;
	__u64 multiplier, shift;
	__u16 vlan;
	__u8 self[6];
};

volatile const struct settings settings;

// Set while timed frames must reach the AF_PACKET socket, for its stamps.
volatile __u32 pass_timed;
__u64 unknown;
__u64 malformed;

// By slot, which is a hash of the cookie. The loader sets the size, and picks a hash
// that gives each sender its own slot.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct sender);
} senders SEC(".maps");

// By a member's address: frames from it whose cookie is unknown.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 256);
	__type(key, __u8[6]);
	__type(value, __u64);
} wrong_cookies SEC(".maps");

// By receive queue. The loader sets the size.
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *ctx, __u64 *timestamp) __ksym __weak;

enum verdict { FOREIGN, REFUSED, ADMITTED };

struct arrival {
	struct prefix *prefix;
	__u64 now;
	int timed;
};

// A frame, or a copy of its start.
struct view {
	void *start;
	void *end;  // of a frame in place
	__u32 size; // of a frame that was copied
	int copied;
};

static __always_inline int holds(const struct view *v, const __u32 size)
{
	return v->copied ? size <= v->size : v->start + size <= v->end;
}

static __always_inline int on_our_vlan(__u16 tag)
{
	return (tag & VLAN_MASK) == settings.vlan;
}

// Two CPUs that race here let in a few frames too many, which is cheaper than a lock.
static __always_inline int spend(struct allowance *a)
{
	__u64 paid = a->paid;

	if (!paid) {
		__u64 now = bpf_ktime_get_ns(), next = a->due > now ? a->due : now;

		if (next - now >= settings.burst_ns)
			return 0;
		paid = next - now + PAID_AT_ONCE * settings.frame_ns <= settings.burst_ns ? PAID_AT_ONCE : 1;
		a->due = next + paid * settings.frame_ns;
	}
	a->paid = paid - 1;
	return 1;
}

// admit judges a frame of one of our EtherTypes.
static __always_inline enum verdict admit(const struct view *v, const __u32 tag_size, const __u32 ptp_size, struct arrival *a)
{
	const __u32 offset = ETHERNET_SIZE + tag_size + ptp_size;
	struct ethernet *eth = v->start;
	struct prefix *p = v->start + offset;

	OPAQUE(p);
	// Set on every path, since the stricter verifier follows mispredicted branches too.
	a->prefix = p;
	if (!holds(v, offset + sizeof(p->magic)) || p->magic[0] != 'P' || p->magic[1] != 'L' || p->magic[2] != 'S')
		return FOREIGN;
#pragma unroll
	for (int i = 0; i < 6; i++)
		if (eth->to[i] != settings.self[i])
			return FOREIGN;
	if (!holds(v, offset + sizeof(*p)) || holds(v, MAX_SIZE + tag_size + 1)) {
		__sync_fetch_and_add(&malformed, 1);
		return REFUSED;
	}

	__u8 lane = p->lane;
	// Reading the clock costs as much as all the rest, so only timed frames get a
	// stamp. Their warm-ups must take the same path.
	if (lane == LANE_TIMED || lane == LANE_WARM_UP)
		a->now = bpf_ktime_get_ns();
	a->timed = lane == LANE_TIMED;

	__u64 cookie = p->cookie;
	__u32 slot = cookie * settings.multiplier >> settings.shift;
	struct sender *sender = bpf_map_lookup_elem(&senders, &slot);
	// An empty slot's cookie is zero.
	if (!sender || !cookie || sender->cookie != cookie) {
		__sync_fetch_and_add(&unknown, 1);
		__u64 *count = bpf_map_lookup_elem(&wrong_cookies, eth->from);
		if (count)
			__sync_fetch_and_add(count, 1);
		return REFUSED;
	}
	// Warm-ups go no further in any case. They have an allowance of their own
	// so that honest ones cost their sender nothing, and a flood still shows.
	struct allowance *frames = &sender->frames, *warm_ups = &sender->warm_ups;
	OPAQUE(warm_ups);
	if (!spend(lane == LANE_WARM_UP ? warm_ups : frames)) {
		__sync_fetch_and_add(&sender->limited, 1);
		return REFUSED;
	}
	if (lane == LANE_WARM_UP)
		return REFUSED;
	return ADMITTED;
}

static __always_inline enum verdict judge(const struct view *v, struct arrival *a)
{
	struct ethernet *eth = v->start;

	if (!holds(v, sizeof(*eth)))
		return FOREIGN;
	// A frame without a tag counts on any VLAN: the NIC may have stripped it.
	if (eth->type == bpf_htons(TYPE_OURS))
		return admit(v, 0, 0, a);
	if (eth->type == bpf_htons(TYPE_PTP))
		return admit(v, 0, PTP_SIZE, a);
	if (eth->type != bpf_htons(TYPE_VLAN) || !on_our_vlan(bpf_ntohs(eth->tag)))
		return FOREIGN;
	if (eth->tagged_type == bpf_htons(TYPE_OURS))
		return admit(v, TAG_SIZE, 0, a);
	if (eth->tagged_type == bpf_htons(TYPE_PTP))
		return admit(v, TAG_SIZE, PTP_SIZE, a);
	return FOREIGN;
}

static __always_inline int steer(struct xdp_md *ctx, int hardware)
{
	struct view v = {.start = (void *)(long)ctx->data, .end = (void *)(long)ctx->data_end};
	struct arrival a = {};

	switch (judge(&v, &a)) {
	case FOREIGN:
		return XDP_PASS;
	case REFUSED:
		return XDP_DROP;
	case ADMITTED:
		break;
	}

	// Without these writes the sender would choose its own receive stamp.
	a.prefix->source = a.timed ? SOURCE_XDP : SOURCE_NONE;
	a.prefix->stamp = a.now;
	if (hardware && a.timed) {
		__u64 stamp = 0;
		// Some drivers succeed with 0 when they have no stamp.
		if (!bpf_xdp_metadata_rx_timestamp(ctx, &stamp) && stamp) {
			a.prefix->source = SOURCE_HARDWARE;
			a.prefix->stamp = stamp;
		}
	}
	if (a.timed && pass_timed)
		return XDP_PASS;
	// On a queue without a socket, the AF_PACKET socket gets the frame.
	return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
}

SEC("xdp")
int pulse_xdp(struct xdp_md *ctx)
{
	return steer(ctx, 0);
}

// Loads only when bound to a device, on Linux 6.3 or later.
SEC("xdp")
int pulse_xdp_hw(struct xdp_md *ctx)
{
	return steer(ctx, 1);
}

SEC("socket")
int pulse_socket(struct __sk_buff *skb)
{
	__u8 copy[ETHERNET_SIZE + TAG_SIZE + PTP_SIZE + sizeof(struct prefix)] __attribute__((aligned(8))) = {};
	struct view v = {.start = copy, .size = skb->len, .copied = 1};
	struct arrival a = {};
	__u64 size = v.size < sizeof(copy) ? v.size : sizeof(copy);

	if (skb->vlan_present && !on_our_vlan(skb->vlan_tci))
		return 0;
	// Older verifiers follow only two plain comparisons to the bounds of size.
	OPAQUE(size);
	if (size < ETHERNET_SIZE)
		return 0;
	OPAQUE(size);
	if (size > sizeof(copy) || bpf_skb_load_bytes(skb, 0, copy, size))
		return 0;
	return judge(&v, &a) == ADMITTED ? v.size : 0;
}

// The kernel lets only GPL-compatible programs call the receive-stamp function.
char licence[] SEC("license") = "Dual BSD/GPL";
