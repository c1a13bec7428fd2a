//! The one place where the model's structs are spelled out.

use std::sync::LazyLock;

use keywright_keys::{
    Algorithm, Duration, Header, KidRule, Margins, ObjectRef, Period, Problem, PublicKey, Site,
    Timestamp,
    ledger::{Blueprint, Handle, Ledger, Made, Version},
    lifecycle::{self, Import, Outcome, Publication, Requests, RingKey, RingSpec},
    profile::{self, History, Observed, ProfileSpec, Selection, Sharing, Source, SourceState},
};

pub const CLUSTER: &str = "production";
pub const MARGINS: Margins = Margins {
    clock_skew: Duration::seconds(60),
    signer_staleness: Duration::seconds(300),
    mount_lag: Duration::seconds(120),
};

/// So many seconds into 2030.
pub fn at(seconds: u64) -> Timestamp {
    Timestamp::from_second(1_893_456_000).unwrap() + Duration::seconds(seconds)
}

pub fn header(id: &str, owner: &ObjectRef) -> Header {
    let site = Site { cluster: CLUSTER.into(), namespace_uid: "uid".into() };
    Header::new(id.into(), owner.clone(), site)
}

pub fn key(name: &str, algorithm: Algorithm) -> RingKey {
    let retain_for = match algorithm.guards_data() {
        true => Period::Endless,
        false => Period::Finite(Duration::days(7)),
    };
    let (name, spec) = (name.into(), algorithm.into());
    RingKey {
        name,
        spec,
        retain_for,
        rotate: true,
        imported: false,
        certificate: None,
        max_messages: None,
    }
}

/// One ES256 key, with the defaults.
pub fn ring(name: &str) -> RingSpec {
    RingSpec {
        renamed_from: None,
        key_id: format!("software:{name}").parse().unwrap(),
        provider: "software".into(),
        keys: vec![key("main", Algorithm::Es256)],
        every: Period::Finite(Duration::days(90)),
        publish_ahead: Duration::hours(1),
        standby: true,
        trigger: String::new(),
        expire_after: None,
        delete_after: None,
        suspend: false,
        export: None,
        exports_by_api: false,
        timing: Default::default(),
    }
}

pub fn profile(object: &ObjectRef) -> ProfileSpec {
    ProfileSpec {
        object: object.clone(),
        profile_id: object.name.to_string(),
        kid: KidRule::ProfileHash,
        algorithms: vec![Algorithm::Es256, Algorithm::EdDsa],
        compliance: None,
        providers: Vec::new(),
        tenant: None,
        issuer: None,
        audiences: Vec::new(),
        max_ttl: None,
        config_map: format!("{}-jwks", object.name),
        extras: Default::default(),
        certificates: None,
        stores: Vec::new(),
    }
}

/// A key whose coordinates spell its id, so that a JWK alone tells which key it is.
pub fn made(key: &Blueprint) -> Made {
    let coordinate = format!("{:<32}", key.id).into_bytes();
    let spki = match key.spec.algorithm {
        Algorithm::Es256 => Some([P256_PREFIX, &coordinate, &coordinate].concat()),
        Algorithm::EdDsa => Some([ED25519_PREFIX, &coordinate].concat()),
        _ => None,
    };
    Made {
        handle: Handle::new(format!("private-{}", key.id).into_bytes()),
        public_key: spki.map(|spki| PublicKey::from_spki(spki).unwrap()),
        device: None,
    }
}

/// The key that [`made`] gives for this id, as a user brings it.
pub fn import(id: &str, algorithm: Algorithm, kid: Option<String>) -> Import {
    let spec = algorithm.into();
    let Made { handle, public_key, .. } = made(&Blueprint { spec, ..version(id).key });
    Import { source: id.into(), spec, public_key, private: Some(handle), adopted: false, kid }
}

/// A version of `main` that has just been made.
pub fn version(id: &str) -> Version {
    let mut ledger = ledger();
    step(&mut ledger, &ring("api"), &Requests::default(), &[], at(0), &mut || id.into());
    Version { valid_from: None, ..ledger.versions.swap_remove(0) }
}

/// Property tests try the same cases on every run.
pub fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}

pub fn ledger() -> Ledger {
    Ledger::new(header("ledger", &ObjectRef::new("team", "api")))
}

pub fn input<'a>(
    spec: &'a RingSpec,
    requests: &'a Requests,
    publication: &'a Publication<'a>,
    now: Timestamp,
) -> lifecycle::Input<'a> {
    lifecycle::Input {
        wish: lifecycle::Desired::Ring(spec),
        requests,
        publication,
        archived: &[],
        cluster: CLUSTER,
        margins: MARGINS,
        now,
    }
}

/// One plan of a ring that no profile uses, with the keys that it asks for made.
pub fn step(
    ledger: &mut Ledger,
    spec: &RingSpec,
    requests: &Requests,
    archived: &[Version],
    now: Timestamp,
    new_id: &mut dyn FnMut() -> String,
) -> Vec<Problem> {
    let publication = Publication::default();
    let input = lifecycle::Input { archived, ..input(spec, requests, &publication, now) };
    let plan = lifecycle::plan(ledger, input, new_id);
    *ledger = plan.ledger;
    for action in plan.actions {
        ledger.record(&action.key().id, Outcome::Created(made(action.key())), now);
    }
    plan.problems
}

/// What a profile that names this ledger's object takes from it.
pub fn select<'a>(spec: &ProfileSpec, ledger: &'a Ledger) -> Selection<'a> {
    static PRIVATE: LazyLock<Sharing> = LazyLock::new(Sharing::default);
    let state = SourceState::Present(&PRIVATE, Some(ledger));
    Selection::new(spec, &[Source { object: &ledger.header.owner, named: true, state }])
}

/// The first history of a profile that names this ledger's object.
pub fn history(spec: &ProfileSpec, ledger: &Ledger) -> History {
    first_plan(spec, ledger).history
}

pub fn first_plan(spec: &ProfileSpec, ledger: &Ledger) -> profile::Plan {
    profile_plan(&History::new(header("history", &spec.object)), spec, &select(spec, ledger))
}

pub fn profile_plan(
    history: &History,
    spec: &ProfileSpec,
    selection: &Selection<'_>,
) -> profile::Plan {
    profile::plan(history, profile_input(spec, selection))
}

pub fn profile_input<'a>(
    spec: &'a ProfileSpec,
    selection: &'a Selection<'a>,
) -> profile::Input<'a> {
    static NOTHING: Observed = Observed::new();
    profile::Input {
        wish: profile::Desired::Publish(spec, selection),
        owners: &[],
        revoke: &[],
        neighbours: &[],
        copy_to: &[],
        at_home: true,
        observed: &NOTHING,
        margins: MARGINS,
        now: at(0),
    }
}

const P256_PREFIX: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00\x04";
const ED25519_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
