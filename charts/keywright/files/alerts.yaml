# A Prometheus rule file. Only the leading operator reports the gauges about objects; max() keeps
# an alert's timer running when another replica takes over.
groups:
  - name: keywright
    rules:
      - alert: KeywrightNoLeader
        expr: absent(keywright_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No operator leads, so nothing is rotated, revoked or published.
          runbook: docs/monitoring.md#keywrightnoleader
      - alert: KeywrightRotationOverdue
        expr: max(keywright_rings_overdue) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "KeyObjects that are past their rotation time: {{ $value }}."
          runbook: docs/monitoring.md#keywrightrotationoverdue
      - alert: KeywrightRotationBlocked
        expr: max(keywright_rings_blocked) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "KeyObjects whose next version cannot be published: {{ $value }}."
          runbook: docs/monitoring.md#keywrightrotationblocked
      - alert: KeywrightNoStandby
        expr: max(keywright_rings_without_standby) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "KeyObjects with no standby version to take over after a revocation: {{ $value }}."
          runbook: docs/monitoring.md#keywrightnostandby
      - alert: KeywrightCertificateExpiring
        expr: max(keywright_rings_with_certificate_expiring) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "KeyObjects with a certificate that ends while its key still signs: {{ $value }}."
          runbook: docs/monitoring.md#keywrightcertificateexpiring
      - alert: KeywrightDeviceAway
        expr: max(keywright_rings_with_device_away) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "KeyObjects with a version on a device that does not answer: {{ $value }}."
          runbook: docs/monitoring.md#keywrightdeviceaway
      - alert: KeywrightBackendDown
        expr: max by (provider, backend) (keywright_provider_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.backend }} backend of the KeyProvider {{ $labels.provider }} does not answer.
          runbook: docs/monitoring.md#keywrightbackenddown
      - alert: KeywrightStoreDown
        expr: max by (store) (keywright_store_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The JWKSStore {{ $labels.store }} cannot be written, so it holds rotation and may miss a revocation.
          runbook: docs/monitoring.md#keywrightstoredown
      - alert: KeywrightPeerSilent
        expr: max by (store) (keywright_store_peer_silent) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A peer of the JWKSStore {{ $labels.store }} is not heard, so it holds rotation and its revocations do not arrive.
          runbook: docs/monitoring.md#keywrightpeersilent
      - alert: KeywrightJWKSStale
        expr: max(keywright_profiles_stale) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "SigningProfiles whose JWKS cannot be brought up to date: {{ $value }}."
          runbook: docs/monitoring.md#keywrightjwksstale
      - alert: KeywrightLedgerUnavailable
        expr: max(keywright_rings_unrecorded) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "KeyObjects whose ledger cannot be read or written: {{ $value }}."
          runbook: docs/monitoring.md#keywrightledgerunavailable
      - alert: KeywrightClockSkewed
        expr: keywright_clock_skewed > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The clock of {{ $labels.instance }} is far from the API server's.
          runbook: docs/monitoring.md#keywrightclockskewed
      - alert: KeywrightStoreWentBack
        expr: max(keywright_records_behind) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Records that lack what a running process knows: {{ $value }}."
          runbook: docs/monitoring.md#keywrightstorewentback
      - alert: KeywrightObjectsStalled
        expr: max by (kind) (keywright_objects{state="stalled"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Objects of the kind {{ $labels.kind }} that wait for a person: {{ $value }}."
          runbook: docs/monitoring.md#keywrightobjectsstalled
      - alert: KeywrightKeyWornOut
        expr: max(keywright_rings_worn_out) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A key has encrypted more than rotateAfterMessages, and is not replaced.
          runbook: docs/monitoring.md#keywrightkeywornout
      - alert: KeywrightKekOverdue
        expr: time() - max by (provider, kek) (keywright_kek_due_timestamp_seconds) > 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The KEK {{ $labels.kek }} of {{ $labels.provider }} was to be replaced over a day ago.
          runbook: docs/monitoring.md#keywrightkekoverdue
      - alert: KeywrightBackupOverdue
        expr: max(keywright_backup_overdue) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last backup is too old.
          runbook: docs/monitoring.md#keywrightbackupoverdue
      - alert: KeywrightBackupBehind
        expr: max by (what) (keywright_backup_lacks) > 0
        for: 90m
        labels: {severity: warning}
        annotations:
          summary: The last backup lacks a {{ $labels.what }}.
          runbook: docs/monitoring.md#keywrightbackupbehind
      - alert: KeywrightSigningErrors
        # By route, so that many JWKS fetches cannot hide a few failing signatures.
        expr: >-
          sum by (route) (rate(keywright_signer_requests_total{code=~"5.."}[5m]))
          / sum by (route) (rate(keywright_signer_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The signer fails {{ $value | humanizePercentage }} of the requests to {{ $labels.route }}.
          runbook: docs/monitoring.md#keywrightsigningerrors
      - alert: KeywrightSignerCutOff
        expr: keywright_signer_cache_age_seconds > 150
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The signer {{ $labels.instance }} has lost the API server, and stops signing at signerStaleness.
          runbook: docs/monitoring.md#keywrightsignercutoff
      - alert: KeywrightNoSigner
        expr: absent(keywright_signer_cache_age_seconds)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No signer is running, or none is scraped.
          runbook: docs/monitoring.md#keywrightnosigner
      - alert: KeywrightLogLinesDropped
        expr: increase(keywright_log_lines_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log, and has dropped lines."
          runbook: docs/monitoring.md#keywrightloglinesdropped
