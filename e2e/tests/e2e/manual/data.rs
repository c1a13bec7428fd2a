//! The pages about retiring a key for data, and about scheduled backups.

use std::fs;

use keywright_test_backends::Server;

use super::{Reader, rotate_and_restart};
use crate::{
    data::{OFTEN, backups::schedule},
    lab::*,
};

#[test]
fn every_row_opens_after_its_old_key_is_destroyed_a_rotation_and_a_restart() {
    let (mut lab, server) = (Lab::with_signer(&[OFTEN]), Server::start("vault").unwrap());
    lab.cluster.apply_provider("vault", &server.access.account).unwrap();
    let mut reader = Reader::open(&lab, "retire-data-key.md");
    reader.run("WAIT=3s");
    reader.follow_through("6. Destroy it");
    eventually!(
        lab.namespace("default").get(KEY_OBJECTS, "cards")["status"]["migration"].is_null()
    );
    lab.namespace("default").rotate("cards");
    lab.restart();
    for id in 1..=3 {
        let row = format!("sqlite3 shop.db 'select number from cards where id = {id}'");
        assert_eq!(
            reader.run(&format!("{row} | keywright decrypt cards --aad cards/{id}")),
            format!("card {id}")
        );
    }
}

#[test]
fn a_lost_cluster_comes_back_from_the_scheduled_backup() {
    let (old, mut new) = (Lab::with_signer(&[]), Lab::with_signer(&[]));
    let shop = old.namespace("shop");
    shop.pair("api", ES256);
    shop.quick_keys("data", "{algorithm: A256GCM}");
    let mut reader = Reader::open(&old, "scheduled-backups.md");
    reader.follow_through("2. Turn them on");
    let token = reader.run("keywright sign api -n shop");
    let row = reader.run("printf row | keywright encrypt data -n shop");
    schedule(&old, &fs::read_to_string(old.folder.path().join("backup-values.yaml")).unwrap())()
        .unwrap();
    reader.follow_through("3. Check them");
    reader.skip_rest();
    let file = reader.run("echo $BACKUP");
    new.shell(&format!(
        "cd {0}; cp -r backups backup.key {1}",
        old.folder.path().display(),
        new.folder.path().display()
    ));
    drop((reader, old));

    let mut reader = Reader::open(&new, "scheduled-backups.md");
    reader.run(&format!("BACKUP={file}"));
    reader.skip_to("4. Come back from a lost cluster");
    reader.follow_through("4. Come back from a lost cluster");
    rotate_and_restart(&mut new, "shop");
    reader.run(&format!("keywright verify api -n shop {token}"));
    assert_eq!(reader.run(&format!("echo '{row}' | keywright decrypt data -n shop")), "row");
}
