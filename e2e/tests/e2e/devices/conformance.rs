//! The providers' own suite and more, with this process as the agents' caller.

use std::{fs, process::Command, sync::Arc};

use keywright_e2e::output;
use keywright_keys::{Algorithm, Backend, lifecycle::Reach};
use keywright_providers::Error;
use keywright_serve::Authority;
use keywright_store::{Watch, World};
use kube::{Client, Config, config::Kubeconfig};
use tokio::{runtime::Runtime, task::JoinSet};

use super::{suite::Subject, *};

#[test]
fn every_emulated_device_conforms_through_the_agent_and_none_holds_up_another() {
    let lab = Lab::new();
    let (hsm, tpm, card) =
        (lab.hsm("hsm"), Swtpm::start().unwrap(), Piv::start(CARD_SERIAL).unwrap());
    let agent = lab.agent("one").with_hsm(&hsm).unwrap().with_tpm(&tpm).with_card(&card);
    let _agent = agent.started().unwrap();
    let caller = Caller::new(&lab);
    let [on_hsm, on_tpm, on_card] =
        [Backend::Pkcs11, Backend::Tpm2, Backend::YubiKey].map(|backend| {
            lab.offer_device(&backend.to_string(), json!({}));
            caller.subject(backend, 1)
        });
    for (subject, least) in [(&on_hsm, 16), (&on_tpm, 10), (&on_card, 8)] {
        assert!(subject.specs.len() >= least, "{}: {:?}", subject.backend, subject.specs);
        caller.runtime.block_on(subject.conforms());
    }
    assert_eq!((keys_in(&hsm), placements(&lab)), (0, 0));
    assert_eq!(card.tries().unwrap(), 3);

    let open = |subject: &Subject, algorithm| {
        let key = subject.blueprint(algorithm);
        let made = caller.runtime.block_on(subject.create(&key)).unwrap();
        caller.runtime.block_on(subject.open(&key, &made)).unwrap()
    };
    let (mac, signer) = (open(&on_hsm, Algorithm::Hs256), open(&on_tpm, Algorithm::Es256));
    let data = vec![7; 1024 * 1024 + 1];
    caller.runtime.block_on(mac.sign(&data[1..])).unwrap();
    caller.runtime.block_on(signer.sign(&data)).unwrap();
    let too_large = Error::Rejected("a device takes at most 1048576 bytes".into());
    assert_eq!(caller.runtime.block_on(mac.sign(&data)), Err(too_large));

    let pid = fs::read_to_string(tpm.folder().join("swtpm.pid")).unwrap();
    let signal_tpm = |name| {
        output(Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, pid.trim()]), "")
            .unwrap()
    };
    signal_tpm("STOP");
    let first = caller.runtime.block_on(async {
        let mut crowd = JoinSet::new();
        for signer in std::iter::repeat_n(signer.clone(), 70) {
            crowd.spawn(async move { signer.sign(b"one of many").await });
        }
        crowd.join_next().await.unwrap().unwrap()
    });
    assert_has(first.unwrap_err().to_string(), "has 64 requests waiting");
    eventually!(text(&lab.devices("tpm2")[0]["message"]).contains("has not returned"));
    caller.runtime.block_on(mac.sign(b"meanwhile")).unwrap();
    assert_eq!(lab.ready_nodes("pkcs11"), ["one"]);
    signal_tpm("CONT");
    eventually!(caller.runtime.block_on(signer.sign(b"afterwards")).is_ok());
}

#[test]
fn a_lost_reply_and_a_lost_node_leave_one_key_and_a_shared_token_is_served_by_either() {
    let lab = Lab::new();
    let hsms = [lab.hsm("first"), lab.hsm("second")];
    let start = |node, hsm| lab.agent(node).with_hsm(hsm).unwrap().started().unwrap();
    let mut agents = [start("one", &hsms[0]), start("two", &hsms[1])];
    lab.offer_device("pkcs11", json!({}));
    let (caller, rival) = (Caller::new(&lab), Caller::new(&lab));
    let (subject, second) = (caller.subject(Backend::Pkcs11, 2), rival.subject(Backend::Pkcs11, 2));
    let (run, provider) = (&caller.runtime, &subject.provider);
    let counts = || hsms.each_ref().map(keys_in);

    // Two operators ask at once, and neither lives to store the reply.
    let key = subject.blueprint(Algorithm::Es256);
    let (lost, again) =
        run.block_on(async { tokio::join!(subject.create(&key), second.create(&key)) });
    let lost = lost.unwrap();
    assert_eq!(again.unwrap(), lost);
    let home = counts().iter().position(|count| *count == 1).unwrap();
    assert_eq!(counts()[1 - home], 0);

    agents[home].process = None;
    eventually_eq!(provider.reach(&lost.handle), Some(Reach::Away));
    assert!(run.block_on(provider.inspect(&key, &lost.handle)).is_err(), "away is not lost");
    let kept = run.block_on(subject.create(&key)).unwrap();
    assert_eq!(counts(), [1, 1]);
    assert!(run.block_on(provider.tidy(&key, &kept.handle)).is_err());
    assert_eq!(placements(&lab), 1);

    agents[home].restart().unwrap();
    eventually!(run.block_on(provider.tidy(&key, &kept.handle)).is_ok());
    assert_eq!((counts()[home], counts()[1 - home]), (0, 1));
    assert_eq!(run.block_on(subject.create(&key)).unwrap(), kept);

    // A third node reaches the same token, as it would a network HSM.
    let _third = start("three", &hsms[1 - home]);
    eventually_eq!(provider.devices().iter().filter(|device| device.ready).count(), 3);
    agents[1 - home].process = None;
    assert!(run.block_on(subject.works(&key, &kept)));
    eventually_eq!(provider.devices().iter().filter(|device| device.ready).count(), 2);
    assert_eq!(provider.reach(&kept.handle), Some(Reach::Present));
    run.block_on(provider.destroy(&key, &kept.handle)).unwrap();
    assert_eq!((counts(), placements(&lab)), ([0, 0], 0));
}

/// A caller with the operator's rights.
pub(super) struct Caller {
    pub runtime: Runtime,
    world: Arc<World>,
}

impl Caller {
    pub(super) fn new(lab: &Lab) -> Self {
        Self::of(lab, "keywright-operator")
    }

    /// One with another ServiceAccount's rights.
    pub(super) fn of(lab: &Lab, account: &str) -> Self {
        let file = lab.cluster.kubeconfig_of("keywright-system", account).unwrap();
        let runtime = Runtime::new().unwrap();
        let world = runtime.block_on(async {
            let file = Kubeconfig::read_from(file).unwrap();
            let config = Config::from_custom_kubeconfig(file, &Default::default()).await.unwrap();
            let client = Client::try_from(config).unwrap();
            let world = World::new(client, "keywright-system").await.unwrap();
            let authority = Authority::new(world.clone());
            tokio::spawn(keywright_agent::follow_agents(&world, &authority).unwrap());
            tokio::spawn(world.clone().follow(Watch::RENEWAL));
            tokio::spawn(authority.follow());
            world
        });
        Self { runtime, world }
    }

    /// The provider with every algorithm that it has, once this many devices are ready.
    pub(super) fn subject(&self, backend: Backend, devices: usize) -> Subject {
        let provider = self.world.backends.get(&backend.to_string(), backend).unwrap();
        eventually_eq!(provider.devices().iter().filter(|device| device.ready).count(), devices);
        let has = provider.devices().remove(0).algorithms;
        let mut subject = Subject::new(backend, provider);
        subject.specs.retain(|spec| has.contains(&spec.algorithm.to_string()));
        assert_eq!(subject.specs.len(), has.len(), "the backend withholds some of {has:?}");
        subject
    }
}

pub(super) fn placements(lab: &Lab) -> usize {
    lab.system().list("secrets", "keywright.dev/kind%3Dplacement").len()
}
