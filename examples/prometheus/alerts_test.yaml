# Tests of alerts.yaml, for promtool. A check with no exp_alerts expects silence.
rule_files: [alerts.yaml]
tests:
  - name: one link starts to lose packets, and another loses some between two scrapes
    interval: 1m
    input_series:
      - {series: 'mrh_links_link_state_loss_ppm{source="paris",link_number="1"}', values: 0 10000 0x4}
      - {series: 'mrh_links_link_state_loss_ppm{source="paris",link_number="2"}', values: 0x6}
      - {series: 'mrh_links_link_state_counters_lost_packets{source="paris",link_number="2"}', values: 7 7 7 8x3}
    alert_rule_test:
      - {eval_time: 0m, alertname: MRHLinkLosesPackets}
      - eval_time: 1m
        alertname: MRHLinkLosesPackets
        exp_alerts:
          - exp_labels: {severity: critical, source: paris, link_number: "1"}
            exp_annotations: {summary: Link 1 of paris loses its neighbor's packets}
      - eval_time: 3m
        alertname: MRHLinkLosesPackets
        exp_alerts:
          - exp_labels: {severity: critical, source: paris, link_number: "2"}
            exp_annotations: {summary: Link 2 of paris loses its neighbor's packets}
      - {eval_time: 6m, alertname: MRHLinkLosesPackets}

  - name: one node stops reporting, and then the other
    interval: 1m
    input_series:
      - {series: 'mrh_node_state_boot_time{source="paris"}', values: 1 1 stale}
      - {series: 'mrh_node_state_boot_time{source="cologne"}', values: 1x5 stale}
    alert_rule_test:
      - {eval_time: 1m, alertname: MRHNodeUnreachable}
      - eval_time: 4m
        alertname: MRHNodeUnreachable
        exp_alerts:
          - exp_labels: {severity: critical, source: paris}
            exp_annotations: {summary: paris no longer reports to the collector}
      - {eval_time: 8m, alertname: MRHCollectorSilent}
      - eval_time: 12m
        alertname: MRHCollectorSilent
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No node reports to the collector, or that is not scraped"}

  - name: an interface fails briefly, and then for longer
    interval: 1m
    input_series:
      - {series: 'mrh_interfaces_interface_state_oper_status{source="paris",interface_name="eth1"}', values: 1 0 1 0 0 1}
      - {series: 'mrh_interfaces_interface_state_oper_status{source="paris",interface_name="eth2"}', values: 1x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: MRHInterfaceDown}
      - eval_time: 4m
        alertname: MRHInterfaceDown
        exp_alerts:
          - exp_labels: {severity: warning, source: paris, interface_name: "eth1"}
            exp_annotations: {summary: Interface eth1 of paris is down or absent}
      - {eval_time: 5m, alertname: MRHInterfaceDown}

  - name: a link fails
    interval: 1m
    input_series:
      - {series: 'mrh_links_link_state_oper_status{source="paris",link_number="1"}', values: 1 0 1 0 0 1}
      - {series: 'mrh_links_link_state_oper_status{source="paris",link_number="2"}', values: 1x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: MRHLinkDown}
      - eval_time: 4m
        alertname: MRHLinkDown
        exp_alerts:
          - exp_labels: {severity: warning, source: paris, link_number: "1"}
            exp_annotations: {summary: Link 1 of paris is down}
      - {eval_time: 5m, alertname: MRHLinkDown}

  - name: a BFD session fails, beside one that is switched off
    interval: 1m
    input_series:
      - {series: 'mrh_links_link_bfd_state_session_state{source="paris",link_number="1"}', values: 1 0 1 0 0 1}
      - {series: 'mrh_links_link_bfd_state_session_state{source="paris",link_number="2"}', values: 2x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: MRHBFDSessionDown}
      - eval_time: 4m
        alertname: MRHBFDSessionDown
        exp_alerts:
          - exp_labels: {severity: warning, source: paris, link_number: "1"}
            exp_annotations: {summary: BFD on link 1 of paris is not up}
      - {eval_time: 5m, alertname: MRHBFDSessionDown}

  - name: a tree is degraded, beside an idle one
    interval: 1m
    input_series:
      - {series: 'mrh_trees_tree_state_status{source="paris",tree_name="tv"}', values: 1 0 1 0 0 1}
      - {series: 'mrh_trees_tree_state_status{source="paris",tree_name="radio"}', values: 2x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: MRHTreeDegraded}
      - eval_time: 4m
        alertname: MRHTreeDegraded
        exp_alerts:
          - exp_labels: {severity: critical, source: paris, tree_name: "tv"}
            exp_annotations: {summary: Tree tv at paris is degraded}
      - {eval_time: 5m, alertname: MRHTreeDegraded}

  - name: a plugin fails, beside a disabled one
    interval: 1m
    input_series:
      - {series: 'mrh_schemes_scheme_state_status{source="paris",scheme_name="rbs"}', values: 1 0 1 0 0 1}
      - {series: 'mrh_schemes_scheme_state_status{source="paris",scheme_name="linkno"}', values: 2x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: MRHPluginDown}
      - eval_time: 4m
        alertname: MRHPluginDown
        exp_alerts:
          - exp_labels: {severity: critical, source: paris, scheme_name: "rbs"}
            exp_annotations: {summary: The plugin of rbs on paris is not running}
      - {eval_time: 5m, alertname: MRHPluginDown}

  - name: one plugin restarts every minute, and another once
    interval: 1m
    input_series:
      - {series: 'mrh_schemes_scheme_state_restarts{source="paris",scheme_name="rbs"}', values: 0+1x15}
      - {series: 'mrh_schemes_scheme_state_restarts{source="paris",scheme_name="linkno"}', values: 7x5 8x9}
    alert_rule_test:
      - eval_time: 15m
        alertname: MRHPluginKeepsRestarting
        exp_alerts:
          - exp_labels: {severity: warning, source: paris, scheme_name: rbs}
            exp_annotations: {summary: The plugin of rbs on paris keeps restarting}

  - name: a certificate expires 14 days and 5 minutes after the start
    interval: 1m
    input_series:
      - {series: 'mrh_node_state_certificate_expiry{source="paris"}', values: 1209900e9+0x6}
    alert_rule_test:
      - {eval_time: 4m, alertname: MRHCertificateExpiresSoon}
      - eval_time: 6m
        alertname: MRHCertificateExpiresSoon
        exp_alerts:
          - exp_labels: {severity: warning, source: paris}
            exp_annotations: {summary: The gNMI certificate of paris has under 14 days left}
