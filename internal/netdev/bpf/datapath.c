// The tc ingress programs. They know no scheme. A header's copies come from its scheme's kernel
// forwarder, or from a replication list that user space stored. Other multicast goes to user space.

#include "core.h"
#include "customer.h"

// bpf2go exports only types that the object's BTF holds.
const enum lan_limit *keep_lan_limit __attribute__((unused));
const struct lan_flow *keep_lan_flow __attribute__((unused));
const enum forwarder_limit *keep_forwarder_limit __attribute__((unused));
const enum subject *keep_subject __attribute__((unused));
const enum ruling *keep_ruling __attribute__((unused));
const struct flow_count *keep_flow_count __attribute__((unused));
const enum limit *keep_limit __attribute__((unused));
const enum layout *keep_layout __attribute__((unused));
const enum list_flag *keep_list_flag __attribute__((unused));
const enum shape *keep_shape __attribute__((unused));
const enum bucket *keep_bucket __attribute__((unused));
const enum sighting *keep_sighting __attribute__((unused));
const struct customer *keep_customer __attribute__((unused));
