// The benchmark's sinks, and the forwarder that only clones.

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

#define MAX_FAN_OUT 16
#define UDP_DATA_OFFSET 42 // in IPv4
// A prime, so that samples rotate through the sinks and the headers.
#define SAMPLE_EVERY 4093

// Each CPU has one, a cache line long, so that two generators do not slow each other down here.
struct tally {
	__u64 copies[2]; // by the last bit of the frame, which marks overload traffic
	__u64 last_ns;
	__u64 timing; // set by user space while it wants last_ns
	__u64 padding[4];
};

struct targets {
	__u32 count;
	__u32 ifindex[MAX_FAN_OUT];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1); // raised to the number of CPUs before loading
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct tally);
} tally SEC(".maps");

// By the last byte of the source MAC address, which the generator sets to the fan-out.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_FAN_OUT + 1);
	__type(key, __u32);
	__type(value, struct targets);
} targets SEC(".maps");

// Counts and discards a copy, but lets a sample through to the packet sockets.
SEC("tc")
int sink(struct __sk_buff *skb)
{
	__u8 *mac = (__u8 *)(long)skb->data, last;
	__u32 cpu = bpf_get_smp_processor_id();
	struct tally *t = bpf_map_lookup_elem(&tally, &cpu);
	if (!t || mac + 6 > (__u8 *)(long)skb->data_end)
		return TC_ACT_SHOT;
	// Hellos, MLD and IGMP.
	if (mac[0] == 0xff || mac[0] == 0x03 || mac[0] == 0x33 || (mac[0] == 0x01 && mac[3] == 0) || bpf_skb_load_bytes(skb, skb->len - 1, &last, 1))
		return TC_ACT_SHOT;
	if (t->timing)
		t->last_ns = bpf_ktime_get_ns();
	__u32 size = skb->gso_size, datagrams = size ? (skb->len - UDP_DATA_OFFSET + size - 1) / size : 1;
	return __sync_fetch_and_add(&t->copies[last & 1], datagrams) % SAMPLE_EVERY ? TC_ACT_SHOT : TC_ACT_OK;
}

// The least that any tc forwarder must do: no rewrite, and no clone for the last copy.
SEC("tc")
int clone(struct __sk_buff *skb)
{
	__u8 *mac = (__u8 *)(long)skb->data;
	if (mac + 12 > (__u8 *)(long)skb->data_end)
		return TC_ACT_SHOT;
	__u32 key = mac[11];
	struct targets *t = bpf_map_lookup_elem(&targets, &key);
	if (!t || !t->count)
		return TC_ACT_SHOT;
	for (__u32 i = 1; i < MAX_FAN_OUT && i < t->count; i++)
		bpf_clone_redirect(skb, t->ifindex[i], 0);
	return bpf_redirect(t->ifindex[0], 0);
}
