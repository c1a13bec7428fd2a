//! `publish.pemFiles`.

use keywright_keys::{ObjectRef, Revocation, jwks, lifecycle::Requests};

use crate::build;

#[test]
fn each_kid_gets_a_file_of_its_own_with_a_name_that_a_config_map_takes() {
    let (mut ledger, mut ids) = (build::ledger(), 0..);
    let mut new_id = || format!("id{}", ids.next().unwrap());
    build::step(
        &mut ledger,
        &build::ring("api"),
        &Requests::default(),
        &[],
        build::at(0),
        &mut new_id,
    );
    let mut spec = build::profile(&ObjectRef::new("team", "api"));
    spec.extras.pem_files = true;
    let mut history = build::history(&spec, &ledger);
    history.publishes = true;
    let [first, second] = [0, 1].map(|at| history.entries[at].clone());
    let kids = ["a/b", "a_b", "keys", "..data", "ä\n", &"k".repeat(512)];
    history.entries =
        kids.map(|kid| keywright_keys::profile::Entry { kid: kid.into(), ..first.clone() }).into();
    history.entries[1].public_key.clone_from(&second.public_key);

    let files = jwks::render(&history, &[]);
    let own: Vec<&String> =
        files.keys().filter(|name| name.ends_with(".pem") && *name != jwks::PEM).collect();
    assert_eq!(own.len(), kids.len());
    let fits = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    assert!(
        own.iter()
            .all(|name| name.len() <= 253 && name.chars().all(fits) && !name.starts_with('.')),
        "{own:?}"
    );
    assert_eq!(files["a_b.pem"], second.public_key.unwrap().pem());

    // Where the history cannot be read, the file of a revoked key goes all the same.
    let revocation = Revocation {
        at: build::at(1),
        reason: Default::default(),
        requested_as: Default::default(),
    };
    let struck = jwks::without(&files, &[("a_b".to_owned(), revocation)].into()).unwrap();
    assert_eq!((struck.contains_key("a_b.pem"), struck.len()), (false, files.len() - 1));
}
