//! `inventory`, and the audit line that traces a call to its person.

use serde_json::{Value, json};

use super::{as_lead, report, run};
use crate::{interop::python, lab::*};

#[test]
fn every_version_is_listed_and_the_bill_of_materials_fits_cyclonedxs_own_schema() {
    let lab = Lab::with_signer(&[]);
    let (team, bank) = (lab.namespace("team"), lab.namespace("bank"));
    team.pair(
        "api",
        "keys: [{algorithm: RS256, bits: 3072}], shareWith: [bank], export: {secretName: keys}",
    );
    bank.quick_keys("data", "{algorithm: A128GCM}, {algorithm: HS256}, {algorithm: RSA-OAEP-256}");
    bank.quick_keys("gone", "{algorithm: EdDSA}");
    bank.delete(KEY_OBJECTS, "gone");
    team.keywright(
        &["revoke", "api", "software:api-rs256-v1", "--reason=compromised", "--wait"],
        "",
    )
    .unwrap();
    eventually_eq!(team.versions("api").len(), 3);

    let (_, all) = report(&team, "inventory -A", "");
    let facts = |it: &Value| {
        json!([
            it["keyObject"],
            it["state"],
            it["bits"],
            it["exported"],
            it["sharedWith"],
            it["deleted"]
        ])
    };
    let all: Vec<Value> = items(&all["versions"]).iter().map(facts).collect();
    assert_eq!((all.len(), &all[0]), (11, &json!(["data", "Valid", 128, false, [], false])));
    assert_eq!(all[6], json!(["gone", "Valid", 256, false, [], true]));
    assert_eq!(all[8], json!(["api", "Revoked", 3072, true, ["bank"], false]));
    let (_, own) = report(&team, &format!("inventory {}", as_lead(&team)), "");
    assert_eq!(items(&own["versions"]).len(), 3);

    let check = |bom: &str| python("cyclonedx_errors", json!({"bom": bom})).unwrap();
    let (_, bom) = run(&team, "inventory -A -o cyclonedx", "");
    assert_eq!(check(&bom), Value::Null);
    assert_has(check(&bom.replace("\"compromised\"", "\"leaked\"")).to_string(), "leaked");
    let (_, csv) = run(&team, "inventory -A -o csv", "");
    assert_eq!(csv.lines().map(|line| line.split(',').count()).collect::<Vec<_>>(), [17; 12]);
}

#[test]
fn an_audit_line_has_the_tokens_jti_and_the_person_behind_the_cli() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let token = team.keywright(&["sign", "api"], "").unwrap();
    let me: Value = serde_json::from_str(&lab.kubectl(&["auth", "whoami", "-ojson"])).unwrap();
    let jti = format!("jti={}", part(token.trim(), 1)["jti"]);
    eventually!(lab.signer().process.log().contains(&jti));
    let log = lab.signer().process.log();
    let line = log.lines().find(|line| line.contains(&jti)).unwrap();
    assert_has(
        line,
        &format!(
            "keywright-cli\" claimed_user={} credential_id=\"JTI=",
            me["status"]["userInfo"]["username"]
        ),
    );
}
