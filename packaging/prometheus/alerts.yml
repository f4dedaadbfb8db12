# Alert rules for pulseapp. Only the first needs the scrape job to be named "pulseapp".
groups:
  - name: pulseapp
    rules:
      - alert: PulseappDown
        expr: up{job="pulseapp"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Run systemctl status pulseapp there. Until it is back, the cluster has one spare fault fewer.

      - alert: PulseappStalled
        expr: pulseapp_status_age_seconds > 2
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The loop of {{ $labels.instance }} has stalled"
          description: Its status is stale. Look for a real-time task that hogs its CPU, and restart the node.

      - alert: PulseappUnlocked
        expr: pulseapp_state{state="acquiring"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not locked"
          description: It gives no time. Run pulseapp status there to see which peers it lacks.

      - alert: PulseappHoldover
        expr: pulseapp_state{state="holdover"} == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is in holdover"
          description: It hears too few peers. Its error bound grows, and its pins go quiet at the limit.

      - alert: PulseappOverLimit
        expr: pulseapp_error_bound_seconds > pulseapp_error_limit_seconds
        labels: {severity: critical}
        annotations:
          summary: "The error bound of {{ $labels.instance }} is over its limit"
          description: Its pins are quiet, and its consumers get no time.

      - alert: PulseappPinStopped
        expr: pulseapp_watch_fault == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has stopped its pin, whose edges came back wrong"
          description: Run pulseapp status there for the cause. The pin stays quiet until a restart.

      - alert: PulseappNoSpareFault
        expr: pulseapp_spare_faults == 0 and pulseapp_faults > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} can tolerate no further fault"
          description: Bring the failed nodes back before any maintenance.

      - alert: PulseappTooManyFaults
        expr: pulseapp_spare_faults < 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost more peers than it tolerates"
          description: If only this node says so, check its own link. If all do, bring the failed nodes back.

      - alert: PulseappDelayBroken
        expr: increase(pulseapp_peer_delay_broken_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Frames between {{ $labels.instance }} and {{ $labels.peer }} took longer than d"
          description: The beat's guarantees rest on d. Find the stall or the congestion, or raise max_delay.

      - alert: PulseappPeerTrimmed
        expr: rate(pulseapp_peer_trimmed_total[5m]) / rate(pulseapp_peer_rounds_total[5m]) > 0.25
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps outvoting the clock of {{ $labels.peer }}"
          description: If several nodes name this peer, its clock is wrong or it lies. If only one does, check that link.

      - alert: PulseappPeerFailingAuthentication
        expr: increase(pulseapp_peer_auth_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets frames in the name of {{ $labels.peer }} that fail authentication"
          description: Somebody forges or damages frames, or that node's key is not the one in the cluster file.

      - alert: PulseappPeerUnreachable
        expr: pulseapp_peer_reachable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not hear {{ $labels.peer }}"
          description: Check that node, its link, and that its key and MAC address are those in the cluster file.

      - alert: PulseappPeerUnmeasured
        expr: pulseapp_peer_measured == 0 and pulseapp_peer_reachable == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears {{ $labels.peer }}, but cannot measure its clock"
          description: That costs a spare fault. The warning in pulseapp status there names the likely cause.

      - alert: PulseappPeerMismatch
        expr: pulseapp_peer_mismatch == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} and {{ $labels.peer }} have different cluster files or beats"
          description: They do not count each other's beats. Finish rolling out the change.

      - alert: PulseappReferenceLost
        expr: pulseapp_reference_following == 0 and pulseapp_reference_holders > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} follows no reference"
          description: The nodes stay together, but drift from TAI. Check the receivers and their antennas.

      - alert: PulseappWarning
        expr: pulseapp_warnings > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has a warning"
          description: Run pulseapp status there to read it.
