//! A card that counts wrong PINs.

use keywright_e2e::free_port;
use keywright_test_backends::piv::PIN;

use std::thread;

use super::*;

#[test]
fn a_wrong_pin_costs_one_try_whatever_restarts_and_the_last_try_is_never_spent() {
    let mut lab = Lab::with_signer(&[]);
    let mut card = Piv::start(CARD_SERIAL).unwrap();
    let mut agent = lab.agent("one").with_card(&card).started().unwrap();
    let set = |lab: &Lab, entries: Value| {
        lab.system().patch("secrets", "yubikey-credentials", json!({"stringData": entries}));
    };
    let stall = |lab: &Lab| text(&provider_condition(lab, "yubikey", "Stalled")["reason"]);
    let mut account = device_account("yubikey");
    account.secret.insert("pin".into(), "654321".into());
    lab.cluster.apply_provider("yubikey", &account).unwrap();
    let spec = format!("{ES256}, providerRef: {{name: yubikey}}");
    lab.namespace("team")
        .apply(&[key_object("api", &spec), profile("api", "keyObjects: [{name: api}]")].concat());
    lab.namespace("team").await_condition(KEY_OBJECTS, "api", "Stalled", "PinRefused");
    for _ in 0..2 {
        agent.restart().unwrap();
        lab.kill_operator();
        lab.start_operator();
        lab.system().annotate("secrets", "yubikey-credentials", "touched", free_port().to_string());
        pause(7.0);
        eventually_eq!(stall(&lab), "PinRefused");
        assert_eq!(card.tries().unwrap(), 2);
    }
    let record = lab.system().get("secrets", "keywright-pin-attempts");
    assert!(!String::from_utf8(secret_bytes(&record, "record.json")).unwrap().contains("654321"));

    set(&lab, json!({"pin": "12345"}));
    eventually_eq!(stall(&lab), "PinWithheld");
    set(&lab, json!({"pin": PIN}));
    lab.namespace("team").await_ready(PROFILES, "api");
    eventually_eq!(lab.namespace("team").versions("api").len(), 2);
    let workload = lab.namespace("team").workload();
    let first = kid(&workload.sign("api"));
    assert_eq!(card.tries().unwrap(), 3);

    // The signer opens the card by itself, after each way of losing it.
    lab.kill_operator();
    card.replug().unwrap();
    assert_eq!(kid(&workload.sign("api")), first);
    card.restart_pcscd().unwrap();
    assert_eq!(kid(&workload.sign("api")), first);
    agent.restart().unwrap();
    assert_eq!(kid(&workload.sign("api")), first);

    let flags = ["--signer-staleness=5m"];
    let other = lab.cluster.start_signer("second-signer", free_port(), &flags).unwrap();
    let callers = [
        workload.clone(),
        Workload { api: other.api.with_token(&workload.token), ..workload.clone() },
    ];
    callers[1].sign("api");
    let all_are_told = |words: &str| {
        let refusal =
            |caller: &Workload| caller.refusal("signingprofiles/api/sign", json!({"claims": {}}));
        thread::scope(|scope| {
            for caller in callers.iter().cycle().take(6) {
                scope.spawn(move || eventually!(refusal(caller).contains(words)));
            }
        });
    };
    // The value from before is not tried again. A new one is, once, by whichever signer is first.
    for (pin, tries) in [("654321", 3), ("111111", 2), ("222222", 1)] {
        set(&lab, json!({"pin": pin}));
        pause(1.0);
        card.replug().unwrap();
        // A signer that has yet to see the new value says the same of the last one.
        eventually!({
            all_are_told("refused the PIN");
            card.tries().unwrap() <= tries
        });
        assert_eq!(card.tries().unwrap(), tries, "{pin}");
    }
    set(&lab, json!({"pin": PIN}));
    all_are_told("has one try left");
    lab.start_operator();
    eventually_eq!(stall(&lab), "PinWithheld");
    assert_eq!(card.tries().unwrap(), 1);

    // A person changes the PIN to a value that was refused before.
    agent.process = None;
    card.tool(&format!("-a change-pin -P {PIN} -N 111111")).unwrap();
    set(&lab, json!({"pin": "111111"}));
    pause(1.0);
    agent.restart().unwrap();
    all_are_told("refused the PIN");
    set(&lab, json!({"retry": "1"}));
    assert_eq!(kid(&workload.sign("api")), first);
    assert_eq!((card.tries().unwrap(), lab.namespace("team").versions("api").len()), (3, 2));
}
