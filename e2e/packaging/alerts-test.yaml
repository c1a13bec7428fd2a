# For `promtool test rules`. Each alert is quiet while all is well and until its delay is over,
# and then fires.
rule_files: [../../charts/keywright/files/alerts.yaml]
tests:
  - name: a healthy installation, whose callers make mistakes
    interval: 1m
    input_series:
      - {series: 'keywright_leader{pod="a"}', values: 1x120}
      - {series: 'keywright_leader{pod="b"}', values: 0+0x120}
      - {series: keywright_rings_overdue, values: 0+0x120}
      - {series: keywright_rings_blocked, values: 0+0x120}
      - {series: keywright_rings_without_standby, values: 0+0x120}
      - {series: keywright_rings_with_certificate_expiring, values: 0+0x120}
      - {series: keywright_rings_with_device_away, values: 0+0x120}
      - {series: keywright_profiles_stale, values: 0+0x120}
      - {series: keywright_rings_unrecorded, values: 0+0x120}
      - {series: keywright_clock_skewed, values: 0+0x120}
      - {series: keywright_records_behind, values: 0+0x120}
      - {series: 'keywright_store_up{store="public"}', values: 1x120}
      - {series: 'keywright_store_peer_silent{store="public"}', values: 0+0x120}
      - {series: 'keywright_provider_up{provider="software",backend="software"}', values: 1x120}
      - {series: 'keywright_objects{kind="KeyObject",state="ready"}', values: 9x120}
      - {series: 'keywright_objects{kind="KeyObject",state="stalled"}', values: 0+0x120}
      - {series: 'keywright_signer_requests_total{route="sign",code="200"}', values: 0+1000x120}
      - {series: 'keywright_signer_requests_total{route="sign",code="403"}', values: 0+1000x120}
      - {series: 'keywright_signer_requests_total{route="sign",code="503"}', values: 0+1x120}
      - {series: keywright_signer_cache_age_seconds, values: 100x120}
    promql_expr_test:
      - {expr: "count_over_time(ALERTS[2h])", eval_time: 2h, exp_samples: []}

  - name: everything is wrong
    interval: 1m
    input_series:
      - {series: 'keywright_leader{pod="a"}', values: 0+0x70}
      # The leader changes halfway.
      - {series: 'keywright_rings_overdue{pod="a"}', values: 2x29 stale}
      - {series: 'keywright_rings_overdue{pod="b"}', values: _x30 2x40}
      - {series: keywright_rings_blocked, values: 1x70}
      - {series: keywright_rings_without_standby, values: 3x70}
      - {series: keywright_rings_with_certificate_expiring, values: 5x70}
      - {series: keywright_rings_with_device_away, values: 2x70}
      - {series: keywright_profiles_stale, values: 1x70}
      - {series: keywright_rings_unrecorded, values: 1x70}
      - {series: 'keywright_clock_skewed{instance="a"}', values: 1x70}
      - {series: keywright_records_behind, values: 3x70}
      - {series: 'keywright_store_up{store="public"}', values: 0+0x70}
      - {series: 'keywright_store_peer_silent{store="public"}', values: 1x70}
      - {series: 'keywright_provider_up{provider="software",backend="software"}', values: 1x70}
      - {series: 'keywright_provider_up{provider="prod",backend="vault"}', values: 0+0x70}
      - {series: 'keywright_objects{kind="KeyObject",state="stalled"}', values: 4x70}
      - {series: 'keywright_signer_requests_total{route="jwks",code="200"}', values: 0+100000x70}
      - {series: 'keywright_signer_requests_total{route="sign",code="200"}', values: 0+90x70}
      - {series: 'keywright_signer_requests_total{route="sign",code="503"}', values: 0+10x70}
      - {series: 'keywright_signer_cache_age_seconds{instance="a"}', values: 0+60x70}
    alert_rule_test:
      - {alertname: KeywrightLedgerUnavailable, eval_time: 4m, exp_alerts: []}
      - alertname: KeywrightLedgerUnavailable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "KeyObjects whose ledger cannot be read or written: 1."
              runbook: docs/monitoring.md#keywrightledgerunavailable
      - {alertname: KeywrightClockSkewed, eval_time: 0m, exp_alerts: []}
      - alertname: KeywrightClockSkewed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "The clock of a is far from the API server's."
              runbook: docs/monitoring.md#keywrightclockskewed
      - {alertname: KeywrightStoreWentBack, eval_time: 1m, exp_alerts: []}
      - alertname: KeywrightStoreWentBack
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Records that lack what a running process knows: 3."
              runbook: docs/monitoring.md#keywrightstorewentback
      - {alertname: KeywrightStoreDown, eval_time: 4m, exp_alerts: []}
      - alertname: KeywrightStoreDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, store: public}
            exp_annotations:
              summary: "The JWKSStore public cannot be written, so it holds rotation and may miss a revocation."
              runbook: docs/monitoring.md#keywrightstoredown
      - {alertname: KeywrightPeerSilent, eval_time: 4m, exp_alerts: []}
      - alertname: KeywrightPeerSilent
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, store: public}
            exp_annotations:
              summary: "A peer of the JWKSStore public is not heard, so it holds rotation and its revocations do not arrive."
              runbook: docs/monitoring.md#keywrightpeersilent
      - {alertname: KeywrightNoLeader, eval_time: 4m, exp_alerts: []}
      - alertname: KeywrightNoLeader
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No operator leads, so nothing is rotated, revoked or published."
              runbook: docs/monitoring.md#keywrightnoleader
      - {alertname: KeywrightRotationOverdue, eval_time: 59m, exp_alerts: []}
      - alertname: KeywrightRotationOverdue
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "KeyObjects that are past their rotation time: 2."
              runbook: docs/monitoring.md#keywrightrotationoverdue
      - {alertname: KeywrightRotationBlocked, eval_time: 14m, exp_alerts: []}
      - alertname: KeywrightRotationBlocked
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "KeyObjects whose next version cannot be published: 1."
              runbook: docs/monitoring.md#keywrightrotationblocked
      - {alertname: KeywrightNoStandby, eval_time: 29m, exp_alerts: []}
      - alertname: KeywrightNoStandby
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "KeyObjects with no standby version to take over after a revocation: 3."
              runbook: docs/monitoring.md#keywrightnostandby
      - {alertname: KeywrightCertificateExpiring, eval_time: 29m, exp_alerts: []}
      - alertname: KeywrightCertificateExpiring
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "KeyObjects with a certificate that ends while its key still signs: 5."
              runbook: docs/monitoring.md#keywrightcertificateexpiring
      - {alertname: KeywrightDeviceAway, eval_time: 14m, exp_alerts: []}
      - alertname: KeywrightDeviceAway
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "KeyObjects with a version on a device that does not answer: 2."
              runbook: docs/monitoring.md#keywrightdeviceaway
      - {alertname: KeywrightBackendDown, eval_time: 4m, exp_alerts: []}
      - alertname: KeywrightBackendDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, provider: prod, backend: vault}
            exp_annotations:
              summary: "The vault backend of the KeyProvider prod does not answer."
              runbook: docs/monitoring.md#keywrightbackenddown
      - {alertname: KeywrightJWKSStale, eval_time: 4m, exp_alerts: []}
      - alertname: KeywrightJWKSStale
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "SigningProfiles whose JWKS cannot be brought up to date: 1."
              runbook: docs/monitoring.md#keywrightjwksstale
      - {alertname: KeywrightObjectsStalled, eval_time: 14m, exp_alerts: []}
      - alertname: KeywrightObjectsStalled
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, kind: KeyObject}
            exp_annotations:
              summary: "Objects of the kind KeyObject that wait for a person: 4."
              runbook: docs/monitoring.md#keywrightobjectsstalled
      - {alertname: KeywrightSigningErrors, eval_time: 5m, exp_alerts: []}
      - alertname: KeywrightSigningErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, route: sign}
            exp_annotations:
              summary: "The signer fails 10% of the requests to sign."
              runbook: docs/monitoring.md#keywrightsigningerrors
      - {alertname: KeywrightSignerCutOff, eval_time: 3m, exp_alerts: []}
      - alertname: KeywrightSignerCutOff
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "The signer a has lost the API server, and stops signing at signerStaleness."
              runbook: docs/monitoring.md#keywrightsignercutoff

  - name: the last signer goes
    interval: 1m
    input_series:
      - {series: keywright_signer_cache_age_seconds, values: 1x9 stale}
    alert_rule_test:
      - {alertname: KeywrightNoSigner, eval_time: 14m, exp_alerts: []}
      - alertname: KeywrightNoSigner
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No signer is running, or none is scraped."
              runbook: docs/monitoring.md#keywrightnosigner

  - name: a log loses lines once
    interval: 1m
    input_series:
      - {series: 'keywright_log_lines_dropped_total{instance="a"}', values: 0+0x9 7+0x30}
    alert_rule_test:
      - {alertname: KeywrightLogLinesDropped, eval_time: 9m, exp_alerts: []}
      - alertname: KeywrightLogLinesDropped
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a cannot write its log, and has dropped lines.
              runbook: docs/monitoring.md#keywrightloglinesdropped
      - {alertname: KeywrightLogLinesDropped, eval_time: 30m, exp_alerts: []}

  - name: KeywrightKeyWornOut waits and then fires
    interval: 1m
    input_series:
      - {series: 'keywright_rings_worn_out', values: 0+0x9 1+0x120}
    alert_rule_test:
      - {alertname: KeywrightKeyWornOut, eval_time: 14m, exp_alerts: []}
      - alertname: KeywrightKeyWornOut
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A key has encrypted more than rotateAfterMessages, and is not replaced.
              runbook: docs/monitoring.md#keywrightkeywornout

  - name: KeywrightKekOverdue allows a day
    interval: 1m
    input_series:
      - {series: 'keywright_kek_due_timestamp_seconds{provider="software",kek="safe"}', values: 3600+0x1600}
    alert_rule_test:
      - {alertname: KeywrightKekOverdue, eval_time: 25h, exp_alerts: []}
      - alertname: KeywrightKekOverdue
        eval_time: 25h10m
        exp_alerts:
          - exp_labels: {severity: warning, provider: software, kek: safe}
            exp_annotations:
              summary: The KEK safe of software was to be replaced over a day ago.
              runbook: docs/monitoring.md#keywrightkekoverdue

  - name: KeywrightBackupOverdue waits and then fires
    interval: 1m
    input_series:
      - {series: 'keywright_backup_overdue', values: 0+0x9 1+0x120}
    alert_rule_test:
      - {alertname: KeywrightBackupOverdue, eval_time: 14m, exp_alerts: []}
      - alertname: KeywrightBackupOverdue
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The last backup is too old.
              runbook: docs/monitoring.md#keywrightbackupoverdue

  - name: KeywrightBackupBehind waits and then fires
    interval: 1m
    input_series:
      - {series: 'keywright_backup_lacks{what="key"}', values: 0+0x9 1+0x120}
    alert_rule_test:
      - {alertname: KeywrightBackupBehind, eval_time: 99m, exp_alerts: []}
      - alertname: KeywrightBackupBehind
        eval_time: 100m
        exp_alerts:
          - exp_labels: {severity: warning, what: key}
            exp_annotations:
              summary: The last backup lacks a key.
              runbook: docs/monitoring.md#keywrightbackupbehind
