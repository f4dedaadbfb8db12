# Each rule must fire on its fault, and stay quiet on the nearest thing that is none.
rule_files: [alerts.yml]
evaluation_interval: 30s
tests:
  - interval: 30s
    input_series:
      - {series: 'up{job="pulseapp",instance="bad"}', values: 0x20}
      - {series: 'up{job="pulseapp",instance="good"}', values: 1x20}
    alert_rule_test:
      - alertname: PulseappDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: critical}
            exp_annotations:
              summary: bad does not answer
              description: Run systemctl status pulseapp there. Until it is back, the cluster has one spare fault fewer.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_status_age_seconds{job="pulseapp",instance="bad"}', values: 3+30x20}
      - {series: 'pulseapp_status_age_seconds{job="pulseapp",instance="good"}', values: 0.1x20}
    alert_rule_test:
      - alertname: PulseappStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: critical}
            exp_annotations:
              summary: The loop of bad has stalled
              description: Its status is stale. Look for a real-time task that hogs its CPU, and restart the node.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_state{job="pulseapp",instance="bad",state="acquiring"}', values: 1x20}
      - {series: 'pulseapp_state{job="pulseapp",instance="good",state="acquiring"}', values: 0x18 1 1}
      - {series: 'pulseapp_state{job="pulseapp",instance="good",state="locked"}', values: 1x18 0 0}
    alert_rule_test:
      - alertname: PulseappUnlocked
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: critical, state: acquiring}
            exp_annotations:
              summary: bad is not locked
              description: It gives no time. Run pulseapp status there to see which peers it lacks.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_state{job="pulseapp",instance="bad",state="holdover"}', values: 1x20}
      - {series: 'pulseapp_state{job="pulseapp",instance="good",state="holdover"}', values: 0x19 1}
    alert_rule_test:
      - alertname: PulseappHoldover
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning, state: holdover}
            exp_annotations:
              summary: bad is in holdover
              description: It hears too few peers. Its error bound grows, and its pins go quiet at the limit.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_error_bound_seconds{job="pulseapp",instance="bad"}', values: 0.002x20}
      - {series: 'pulseapp_error_limit_seconds{job="pulseapp",instance="bad"}', values: 0.001x20}
      - {series: 'pulseapp_error_bound_seconds{job="pulseapp",instance="good"}', values: 0.0005x20}
      - {series: 'pulseapp_error_limit_seconds{job="pulseapp",instance="good"}', values: 0.001x20}
    alert_rule_test:
      - alertname: PulseappOverLimit
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: critical}
            exp_annotations:
              summary: The error bound of bad is over its limit
              description: Its pins are quiet, and its consumers get no time.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_watch_fault{job="pulseapp",instance="bad"}', values: 1x20}
      - {series: 'pulseapp_watch_fault{job="pulseapp",instance="good"}', values: 0x20}
    alert_rule_test:
      - alertname: PulseappPinStopped
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: critical}
            exp_annotations:
              summary: bad has stopped its pin, whose edges came back wrong
              description: Run pulseapp status there for the cause. The pin stays quiet until a restart.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_spare_faults{job="pulseapp",instance="bad"}', values: 0x20}
      - {series: 'pulseapp_faults{job="pulseapp",instance="bad"}', values: 1x20}
      - {series: 'pulseapp_spare_faults{job="pulseapp",instance="good"}', values: 0x20}
      - {series: 'pulseapp_faults{job="pulseapp",instance="good"}', values: 0x20}
    alert_rule_test:
      - alertname: PulseappNoSpareFault
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning}
            exp_annotations:
              summary: bad can tolerate no further fault
              description: Bring the failed nodes back before any maintenance.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_spare_faults{job="pulseapp",instance="bad"}', values: -1x20}
      - {series: 'pulseapp_spare_faults{job="pulseapp",instance="good"}', values: 0x20}
    alert_rule_test:
      - alertname: PulseappTooManyFaults
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: critical}
            exp_annotations:
              summary: bad has lost more peers than it tolerates
              description: If only this node says so, check its own link. If all do, bring the failed nodes back.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_peer_delay_broken_total{job="pulseapp",instance="bad",peer="d"}', values: 0x15 1x4}
      - {series: 'pulseapp_peer_delay_broken_total{job="pulseapp",instance="good",peer="d"}', values: 7x20}
    alert_rule_test:
      - alertname: PulseappDelayBroken
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning, peer: d}
            exp_annotations:
              summary: Frames between bad and d took longer than d
              description: The beat's guarantees rest on d. Find the stall or the congestion, or raise max_delay.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_peer_trimmed_total{job="pulseapp",instance="bad",peer="d"}', values: 0+240x20}
      - {series: 'pulseapp_peer_rounds_total{job="pulseapp",instance="bad",peer="d"}', values: 0+480x20}
      - {series: 'pulseapp_peer_trimmed_total{job="pulseapp",instance="good",peer="d"}', values: 0+5x20}
      - {series: 'pulseapp_peer_rounds_total{job="pulseapp",instance="good",peer="d"}', values: 0+480x20}
    alert_rule_test:
      - alertname: PulseappPeerTrimmed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning, peer: d}
            exp_annotations:
              summary: bad keeps outvoting the clock of d
              description: If several nodes name this peer, its clock is wrong or it lies. If only one does, check that link.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_peer_auth_failures_total{job="pulseapp",instance="bad",peer="d"}', values: 0+3x20}
      - {series: 'pulseapp_peer_auth_failures_total{job="pulseapp",instance="good",peer="d"}', values: 7x20}
    alert_rule_test:
      - alertname: PulseappPeerFailingAuthentication
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning, peer: d}
            exp_annotations:
              summary: bad gets frames in the name of d that fail authentication
              description: Somebody forges or damages frames, or that node's key is not the one in the cluster file.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_peer_reachable{job="pulseapp",instance="bad",peer="d"}', values: 0x20}
      - {series: 'pulseapp_peer_reachable{job="pulseapp",instance="good",peer="d"}', values: 1x16 0x3}
    alert_rule_test:
      - alertname: PulseappPeerUnreachable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning, peer: d}
            exp_annotations:
              summary: bad does not hear d
              description: Check that node, its link, and that its key and MAC address are those in the cluster file.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_peer_measured{job="pulseapp",instance="bad",peer="c"}', values: 0x20}
      - {series: 'pulseapp_peer_reachable{job="pulseapp",instance="bad",peer="c"}', values: 0x20}
      - {series: 'pulseapp_peer_measured{job="pulseapp",instance="bad",peer="d"}', values: 0x20}
      - {series: 'pulseapp_peer_reachable{job="pulseapp",instance="bad",peer="d"}', values: 1x20}
      - {series: 'pulseapp_peer_measured{job="pulseapp",instance="good",peer="d"}', values: 1x16 0x3}
      - {series: 'pulseapp_peer_reachable{job="pulseapp",instance="good",peer="d"}', values: 1x20}
    alert_rule_test:
      - alertname: PulseappPeerUnmeasured
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning, peer: d}
            exp_annotations:
              summary: bad hears d, but cannot measure its clock
              description: That costs a spare fault. The warning in pulseapp status there names the likely cause.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_peer_mismatch{job="pulseapp",instance="bad",peer="d"}', values: 1x20}
      - {series: 'pulseapp_peer_mismatch{job="pulseapp",instance="good",peer="d"}', values: 0x20}
    alert_rule_test:
      - alertname: PulseappPeerMismatch
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning, peer: d}
            exp_annotations:
              summary: bad and d have different cluster files or beats
              description: They do not count each other's beats. Finish rolling out the change.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_reference_following{job="pulseapp",instance="bad"}', values: 0x20}
      - {series: 'pulseapp_reference_holders{job="pulseapp",instance="bad"}', values: 3x20}
      - {series: 'pulseapp_reference_following{job="pulseapp",instance="good"}', values: 0x20}
      - {series: 'pulseapp_reference_holders{job="pulseapp",instance="good"}', values: 0x20}
    alert_rule_test:
      - alertname: PulseappReferenceLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: warning}
            exp_annotations:
              summary: bad follows no reference
              description: The nodes stay together, but drift from TAI. Check the receivers and their antennas.

  - interval: 30s
    input_series:
      - {series: 'pulseapp_warnings{job="pulseapp",instance="bad"}', values: 1x20}
      - {series: 'pulseapp_warnings{job="pulseapp",instance="good"}', values: 0x20}
    alert_rule_test:
      - alertname: PulseappWarning
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pulseapp, instance: bad, severity: info}
            exp_annotations:
              summary: bad has a warning
              description: Run pulseapp status there to read it.
