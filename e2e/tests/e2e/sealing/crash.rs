//! Many keys, an operator that dies, and a KMS that goes.

use keywright_e2e::{Ports, free_port};

use super::*;

#[test]
fn kill_9_during_a_re_seal_of_500_keys_loses_none_and_the_passphrase_alone_opens_them() {
    let mut lab = Lab::new();
    let kms = start_kms(&lab, "A256GCM");
    let calls = || ["encrypt", "decrypt"].map(|step| kms.calls(step).unwrap()).iter().sum::<u64>();
    let keys: Vec<String> =
        (0..5).map(|key| format!("{{name: k{key}, algorithm: HS256}}")).collect();
    let spec = format!("keys: [{}], rotation: {{standby: false}}", keys.join(", "));
    let objects = (0..100).map(|number| key_object(&format!("ring{number}"), &spec));
    lab.namespace("team").apply(&objects.collect::<String>());
    eventually_eq!(handles(&lab).len(), 500);
    let every_mac = |app: &Workload| -> Vec<String> {
        (0..500).map(|n| mac(app, &format!("ring{}", n / 5), &format!("k{}", n % 5))).collect()
    };
    let macs = every_mac(&cold_signer(&mut lab));

    // Turning it on seals what exists. The passphrase then goes into its safe.
    let before = calls();
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    Software(&lab).set_keks(&[KMS, SAFE]);
    eventually_eq!(Software(&lab).keks(), ["kms Active 500", "safe Active 500"]);
    assert!(calls() - before <= 3, "{}", calls() - before);
    lab.system().delete("secrets", "safe");

    // One ledger cannot be written, so the re-seal is sure to be unfinished at the kill.
    hold_back(&lab, "ledger-ring99-");
    lab.system().keywright(&["rotate", "kek"], "").unwrap();
    eventually_eq!(seals(&lab).len(), 2);
    lab.kill_operator();
    assert_eq!((seals(&lab).len(), handles(&lab).len()), (2, 500));
    let before = calls();
    assert_eq!(every_mac(&cold_signer(&mut lab)), macs);
    assert_eq!(calls() - before, 2, "one call for each seal");

    // Its successor is frozen in turn, and wakes when a third has taken over.
    restart_operator(&mut lab);
    let nearly = ["kms Active 495", "kms PendingRotation 5", "safe Active 500"];
    eventually_eq!(Software(&lab).keks(), nearly);
    let ports = Ports { webhook: free_port(), ..lab.ports };
    let third = lab.cluster.start_operator("third", ports, &[]).unwrap();
    let frozen = &lab.operator.as_ref().unwrap().process;
    frozen.signal("STOP").unwrap();
    lab.kubectl(&["delete", "validatingadmissionpolicybinding", "hold"]);
    eventually_eq!(Software(&lab).keks(), ["kms Active 500", "kms Retired 0", "safe Active 500"]);
    lab.settle();
    let sealed = handles(&lab);
    frozen.signal("CONT").unwrap();
    lab.settle();
    assert_eq!((seals(&lab).len(), handles(&lab)), (1, sealed));
    drop(third);

    // An emergency goes ahead, and takes no mistyped passphrase for the one in the safe.
    set_passphrase(&lab, json!({"passphrase": "not what is in the safe"}));
    Software(&lab).await_condition("Stalled", "WrongPassphrase");
    lab.system().keywright(&["kek", "revoke", "software", "kms", "--wait"], "").unwrap();
    let after = ["kms Active 500", "kms Retired 0", "kms Revoked 0", "safe Active 500"];
    eventually_eq!(Software(&lab).keks(), after);
    lab.system().delete("secrets", "safe");

    drop(kms);
    let app = cold_signer(&mut lab);
    let request = json!({"data": "", "key": "k0"});
    eventually!(
        app.refusal("keyobjects/ring0/mac", request.clone())
            .contains("no KEK of the KeyProvider software")
    );
    set_passphrase(&lab, json!({"passphrase": format!("{PASSPHRASE}\n")}));
    assert_eq!(every_mac(&app), macs);

    // The KMS will not be back, so a cold operator moves everything to the passphrase.
    restart_operator(&mut lab);
    Software(&lab).set_keks(&[SAFE]);
    eventually_eq!(
        Software(&lab).keks(),
        ["kms Retired 0", "kms Retired 0", "kms Revoked 0", "safe Active 500"]
    );
    assert_eq!(every_mac(&cold_signer(&mut lab)), macs);
}

/// Has the API server refuse updates of the Secrets whose names start so.
fn hold_back(lab: &Lab, start: &str) {
    let rule =
        "{apiGroups: [''], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [secrets]}";
    lab.system().apply(&format!(
        "apiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicy\nmetadata: {{name: hold}}\n\
         spec: {{matchConstraints: {{resourceRules: [{rule}]}}, validations: [{{expression: \"!object.metadata.name.startsWith('{start}')\"}}]}}\n---\n\
         apiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicyBinding\nmetadata: {{name: hold}}\n\
         spec: {{policyName: hold, validationActions: [Deny]}}\n"
    ));
    let (path, probe) = (
        lab.system().path("secrets", "?dryRun=All"),
        json!({"metadata": {"name": format!("{start}x")}}),
    );
    eventually_eq!(lab.cluster.api.post(&path, &probe).unwrap().status, 422);
}
