use std::{fs, process::Command};

use keywright_bundle::{
    Error,
    backup::{Backup, Lock, Opener},
};
use keywright_keys::Record;

use crate::{as_saved, assert_refused, fixture};

const PASSPHRASE: &str = "the fixture's passphrase, née 1";

pub fn sample() -> Backup {
    Backup::parse(&fixture("backup-1.json")).unwrap()
}

#[test]
fn the_first_format_opens_and_a_newer_one_is_refused() {
    let decomposed = PASSPHRASE.replace('é', "e\u{301}").into_bytes();
    for file in as_saved(PASSPHRASE).into_iter().chain([decomposed]) {
        let opener = Opener::passphrase(&file).unwrap();
        assert_eq!(Backup::decrypt(&fixture("backup-1.age"), &opener).unwrap(), sample());
    }
    assert_eq!(*sample().encode(), fixture("backup-1.json"));
    let newer = Backup::parse(br#"{"format":2,"record":{"other":1}}"#);
    assert_eq!(newer, Err(Error::Newer { found: 2, known: 1 }));
    let text = String::from_utf8(fixture("backup-1.json")).unwrap();
    for field in [r#""format":"#, r#""takenAt":"#, r#""immutable":"#] {
        let extended = text.replacen(field, &format!(r#""later":1,{field}"#), 1);
        assert_eq!(Backup::parse(extended.as_bytes()), Err(Error::Newer { found: 1, known: 1 }));
    }
    assert_refused(Backup::parse(&text.as_bytes()[..100]), "is damaged at line 1, column 100");
}

#[test]
fn age_opens_ours_and_we_open_its() {
    let folder = tempfile::tempdir().unwrap();
    let shell = |script: &str| {
        let ended = Command::new("sh").args(["-ec", script]).current_dir(&folder).output().unwrap();
        assert!(ended.status.success(), "{ended:?}");
        String::from_utf8(ended.stdout).unwrap()
    };
    let recipients = shell("for id in a b; do age-keygen -o $id; age-keygen -y $id; done");
    let lock = Lock::recipients(&recipients.lines().map(str::to_owned).collect::<Vec<_>>());
    fs::write(folder.path().join("file"), sample().encrypt(&lock.unwrap()).unwrap()).unwrap();
    let plain = shell("age -d -i b file");
    assert_eq!(Backup::decrypt(plain.as_bytes(), &Opener::default()).unwrap(), sample());

    let armored = shell("age -d -i a file | age -e -a -i a");
    for (file, identity) in as_saved(&armored).iter().zip(as_saved(&shell("cat a"))) {
        assert_eq!(
            Backup::decrypt(file, &Opener::identities(&identity).unwrap()).unwrap(),
            sample()
        );
    }
    let other = Opener::identities(shell("cat b").as_bytes()).unwrap();
    assert_refused(Backup::decrypt(armored.as_bytes(), &other), "the key of one of them");
    assert_refused(Backup::decrypt(plain.as_bytes(), &other), "not encrypted");
    assert_refused(Opener::identities(recipients.as_bytes()), "AGE-SECRET-KEY");
    let secret = shell("grep -v '#' a");
    let mistake = Lock::recipients(std::slice::from_ref(&secret)).err().unwrap().to_string();
    assert!(mistake.contains("age-keygen -y") && !mistake.contains(secret.trim()), "{mistake}");
}

#[test]
fn a_post_quantum_recipient_works_too() {
    use age::secrecy::ExposeSecret;
    let identity = age::pq::Identity::generate();
    let file = sample().encrypt(&Lock::recipients(&[identity.to_public().to_string()]).unwrap());
    let opener = Opener::identities(identity.to_string().expose_secret().as_bytes()).unwrap();
    assert_eq!(Backup::decrypt(&file.unwrap(), &opener).unwrap(), sample());
}

#[test]
fn a_bad_file_or_passphrase_is_refused_with_the_cause() {
    let (file, opener) =
        (fixture("backup-1.age"), Opener::passphrase(PASSPHRASE.as_bytes()).unwrap());
    let open = |file: &[u8]| Backup::decrypt(file, &opener);
    for end in [30, 160, file.len() / 2, file.len() - 1] {
        assert_refused(open(&file[..end]), "cut short");
    }
    assert_refused(open(&[&file[..], b"\n"].concat()), "damaged");
    let at = file.windows(4).position(|bytes| bytes == b" 10\n").unwrap();
    assert_refused(open(&[&file[..at], b" 21", &file[at + 3..]].concat()), "the limit is 20");
    let endless = format!("age-encryption.org/v1\n{}--- x\n", "-> a\n\n".repeat(1 << 20));
    assert_refused(open(endless.as_bytes()), "damaged");
    assert_refused(open(&vec![0; Backup::MAX_BYTES + 1]), "over the limit");
    assert_refused(open(b""), "not an age file");
    assert_refused(Backup::decrypt(&file, &Opener::passphrase(b"wrong").unwrap()), "is wrong");
    for (phrase, words) in
        [(&b" \n"[..], "empty"), (b"a\nb", "one line"), (b"n\xe9e", "UTF-8"), (b"short", "12")]
    {
        assert_refused(Lock::passphrase(phrase, 10), words);
    }
    assert_refused(Lock::passphrase(PASSPHRASE.as_bytes(), 9), "work factor");
}

#[test]
fn locks_openers_and_headers_are_bounded() {
    let recipient = age::pq::Identity::generate().to_public().to_string();
    let recipients = vec![recipient; 21];
    assert_refused(Lock::recipients(&recipients), "1 to 20 recipients");
    let file = sample().encrypt(&Lock::recipients(&recipients[1..]).unwrap()).unwrap();
    assert_refused(Backup::decrypt(&file, &Opener::default()), "pass --identity");

    assert!(Lock::passphrase(&[b'p'; 12], 20).is_ok());
    assert_refused(Lock::passphrase(&[b'p'; 11], 20), "12 characters or more");
    assert_refused(Lock::passphrase(&[b'p'; 12], 21), "work factor");
    let long = vec![b'p'; Opener::MAX_BYTES + 1];
    assert!(Opener::passphrase(&long[1..]).is_ok());
    assert_refused(Opener::passphrase(&long), "over the limit of 65536");
    assert_refused(Opener::identities(&long), "over the limit of 65536");

    // A header that is read leads as far as the want of an identity.
    let open = |stanzas: String| {
        let file = format!("age-encryption.org/v1\n{stanzas}--- {}\n{:16}", "A".repeat(43), "");
        Backup::decrypt(file.as_bytes(), &Opener::default())
    };
    assert_refused(open("-> a\n\n".repeat(127)), "pass --identity");
    assert_refused(open("-> a\n\n".repeat(128)), "damaged");
    assert_refused(open(format!("-> {}\n\n", "a".repeat(65_505))), "pass --identity");
    assert_refused(open(format!("-> {}\n\n", "a".repeat(65_506))), "damaged");
}

#[test]
fn a_backup_cannot_name_what_is_not_keywrights() {
    let edits: [fn(&mut Backup); 5] = [
        |backup| backup.secrets[0].labels.clear(),
        |backup| backup.secrets[0].name = "keywright-ca".into(),
        |backup| backup.secrets[0].type_ = "kubernetes.io/service-account-token".into(),
        |backup| backup.objects[1].namespace = "../../api/v1".into(),
        |backup| backup.objects[0].name = "a?b".into(),
    ];
    for edit in edits {
        let mut backup = sample();
        edit(&mut backup);
        assert!(matches!(Backup::parse(&backup.encode()), Err(Error::Invalid(_))));
    }
}
