# Alert rules for the series that ../gnmic/prometheus.yaml exports. Name this file
# under rule_files in prometheus.yml. After a change:
#
#   promtool test rules examples/prometheus/alerts_test.yaml
groups:
  # Loss alerts at once, so it has a group that is evaluated each second.
  - name: mrh-nos-loss
    interval: 1s
    rules:
      - alert: MRHLinkLosesPackets
        expr: mrh_links_link_state_loss_ppm > 0 or increase(mrh_links_link_state_counters_lost_packets[2m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Link {{ $labels.link_number }} of {{ $labels.source }} loses its neighbor's packets"}

  - name: mrh-nos
    rules:
      # It ends after a day, so that a node which was removed does not alert for ever.
      - alert: MRHNodeUnreachable
        expr: max_over_time(mrh_node_state_boot_time[1d]) unless mrh_node_state_boot_time
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.source }} no longer reports to the collector"}

      - alert: MRHCollectorSilent
        expr: absent(mrh_node_state_boot_time)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No node reports to the collector, or that is not scraped"}

      - alert: MRHInterfaceDown
        expr: mrh_interfaces_interface_state_oper_status == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Interface {{ $labels.interface_name }} of {{ $labels.source }} is down or absent"}

      - alert: MRHLinkDown
        expr: mrh_links_link_state_oper_status == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Link {{ $labels.link_number }} of {{ $labels.source }} is down"}

      - alert: MRHBFDSessionDown
        expr: mrh_links_link_bfd_state_session_state == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "BFD on link {{ $labels.link_number }} of {{ $labels.source }} is not up"}

      - alert: MRHTreeDegraded
        expr: mrh_trees_tree_state_status == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Tree {{ $labels.tree_name }} at {{ $labels.source }} is degraded"}

      - alert: MRHPluginDown
        expr: mrh_schemes_scheme_state_status == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The plugin of {{ $labels.scheme_name }} on {{ $labels.source }} is not running"}

      - alert: MRHPluginKeepsRestarting
        expr: increase(mrh_schemes_scheme_state_restarts[15m]) > 3
        labels: {severity: warning}
        annotations: {summary: "The plugin of {{ $labels.scheme_name }} on {{ $labels.source }} keeps restarting"}

      - alert: MRHCertificateExpiresSoon
        expr: mrh_node_state_certificate_expiry / 1e9 - time() < 14 * 86400
        labels: {severity: warning}
        annotations: {summary: "The gNMI certificate of {{ $labels.source }} has under 14 days left"}
