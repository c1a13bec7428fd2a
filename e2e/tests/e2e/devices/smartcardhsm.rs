//! Three nodes with a test card each. The third has another DKEK.

use keywright_keys::{Algorithm, Backend};
use keywright_test_backends::smartcardhsm::{PIN, SmartCardHsm};

use super::{
    conformance::{Caller, placements},
    *,
};

#[test]
fn a_key_is_restored_on_a_card_of_its_dkek_and_signs_there_when_its_own_is_gone() {
    let lab = Lab::with_signer(&[]);
    let (team, nodes) = (lab.namespace("team"), ["one", "two", "three"]);
    let serials = ["UTTM0100001", "UTTM0100002", "UTTM0100003"];
    let cards = [0, 1, 2].map(|it| SmartCardHsm::start(serials[it], it as u8 / 2 + 1).unwrap());
    let start = |it: usize| lab.agent(nodes[it]).with_smartcardhsm(&cards[it]).started().unwrap();
    let mut agents = [0, 1, 2].map(start);
    let counts = || cards.each_ref().map(|card| card.keys().unwrap());
    let offer = |serials: &[&str], lost: &[Value]| {
        let mut account = device_account("smartcardhsm");
        let pin = json!({"name": "smartcardhsm-credentials", "key": "pin"});
        account.spec["smartcardhsm"] = json!({"serials": serials, "pinSecretRef": pin});
        (account.spec["checkEvery"], account.spec["lostDevices"]) = (json!("1s"), json!(lost));
        account.secret.insert("pin".into(), PIN.into());
        lab.cluster.apply_provider("smartcardhsm", &account).unwrap();
    };

    offer(&serials[..1], &[]);
    let caller = Caller::new(&lab);
    let mut subject = caller.subject(Backend::SmartCardHsm, 1);
    subject.specs =
        [Algorithm::Es256, Algorithm::Rs256, Algorithm::RsaOaep256].map(Into::into).into();
    caller.runtime.block_on(subject.conforms());
    drop(caller);

    let spec = "keys: [{algorithm: ES256, rotate: false, certificate: {subject: CN=card}}], deletionPolicy: Destroy";
    team.pair("api", &format!("{spec}, providerRef: {{name: smartcardhsm}}"));
    let workload = team.workload();
    let first = kid(&workload.sign("api"));
    assert_eq!(team.version("api", 1)["certificate"]["origin"], "SelfSigned");
    assert_eq!(counts(), [1, 0, 0]);
    offer(&serials, &[]);
    eventually_eq!(counts(), [1, 1, 0]);
    eventually_eq!(lab.ready_nodes("smartcardhsm"), ["one", "three", "two"]);
    let devices = lab.devices("smartcardhsm");
    let check_value = |it: usize| text(&devices[it]["details"]["dkekCheckValue"]);
    assert!(check_value(0) == check_value(2) && check_value(0) != check_value(1));
    lab.settle();

    agents[0].process = None;
    assert_eq!(kid(&workload.sign("api")), first);
    offer(&serials, &[team.version("api", 1)["device"].clone()]);
    pause(7.0);
    let token = workload.sign("api");
    assert_eq!((kid(&token), workload.verdict("api", &token)), (first, "valid".into()));
    assert_eq!(team.version("api", 1)["lost"], Value::Null);
    assert_eq!(team.condition(KEY_OBJECTS, "api", "DeviceUnreachable"), Value::Null);

    team.delete(KEY_OBJECTS, "api");
    eventually!(team.get(KEY_OBJECTS, "api").is_null());
    pause(3.0);
    assert_eq!((counts(), placements(&lab)), ([1, 0, 0], 0));
}
