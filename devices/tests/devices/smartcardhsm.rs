//! The `smartcardhsm` driver and `keywright dkek`, through the real OpenSC and pcscd. The cards are
//! our own: see `e2e/backends/smartcardhsm.py`.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use keywright_devices::{Allowlist, Device, Fault, Login, Use, drivers};
use keywright_keys::{
    Algorithm::*,
    Backend, Reason,
    ledger::{Handle, Loss},
};
use keywright_providers::Error;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::bench::*;

#[test]
fn keys_move_between_cards_of_one_dkek_and_no_others() {
    let Some(desk) = Desk::open() else { return };
    desk.initialise(0, 1);
    desk.initialise(1, 1);
    desk.send_share(0, "a1");
    let [mut first, mut second] = desk.devices();
    let identity = first.identity();
    assert_eq!(
        (identity.backend, identity.serial.as_deref()),
        (Backend::SmartCardHsm, Some(SERIALS[0]))
    );
    assert_eq!(second.health().unwrap().details["dkek"], "Incomplete: 1 of 1 shares missing");
    assert_stalls(
        second.create(access(), &blueprint(Es256)),
        Reason::BackendRefused,
        "dkek import",
    );
    assert_stalls(first.create(access(), &blueprint(EdDsa)), Reason::UnsupportedAlgorithm, "ES256");

    let versions = [Es256, Es384, Es512, Es256k, Rs256, Ps256, RsaOaep256].map(|algorithm| {
        println!("{algorithm}");
        let version = Version::create(&mut *first, algorithm);
        version.assert_works(&mut *first);
        let again = first.create(access(), &version.key).unwrap();
        assert_eq!(again.public_key, version.made.public_key);
        version
    });
    assert_eq!(desk.keys(0), versions.len());
    assert_eq!(desk.state(0)["pinsSent"], 1, "the PIN was sent outside a login");
    assert_stalls(second.restore(access(), versions[0].held()), Reason::BackendRefused, "shares");
    assert_eq!(
        first.attest(access(), versions[0].held(), b"").unwrap()["format"],
        "smartcardhsm-request"
    );
    assert_rejected(second.attest(access(), versions[0].held(), b""));

    // Another program at the card ends the login.
    desk.send_share(1, "a1");
    assert!(matches!(second.create(access(), &blueprint(Es256)), Err(Fault::LoggedOut)));
    second.login(PIN.as_bytes()).unwrap();
    assert_eq!(second.health().unwrap(), first.health().unwrap());
    // This one takes the reference that the first key has on the other card.
    let resident = Version::create(&mut *second, Es256);
    let restore = |card: &mut dyn Device, version: &Version| {
        with_login(card, |card| card.restore(access(), version.held()))
    };

    // A backup that the card refuses, and one that holds another key, leave nothing behind.
    let files = desk.state(1)["files"].clone();
    let record =
        |version: &Version| serde_json::from_slice::<Value>(version.made.handle.expose()).unwrap();
    let sound = record(&versions[0])["card"]["wrapped"].as_str().unwrap().to_owned();
    for (wrapped, reason) in [
        (json!(format!("{}AAAA", &sound[..sound.len() - 4])), Reason::BackendRefused),
        (record(&resident)["card"]["wrapped"].clone(), Reason::KeyMismatch),
    ] {
        let (mut damaged, mut record) = (versions[0].clone(), record(&versions[0]));
        record["card"]["wrapped"] = wrapped;
        damaged.made.handle = Handle::new(record.to_string().into());
        assert_stalls(restore(&mut *second, &damaged), reason, "");
        assert_eq!(desk.state(1)["files"], files);
    }

    for version in &versions {
        assert!(restore(&mut *second, version).unwrap());
        assert!(second.restore(access(), version.held()).unwrap());
        version.assert_works(&mut *second);
    }
    resident.assert_works(&mut *second);
    assert_eq!(desk.keys(1), versions.len() + 1);
    for card in [&mut *first, &mut *second] {
        for version in versions.iter().chain(&versions) {
            with_login(card, |card| card.destroy(access(), version.held())).unwrap();
        }
    }
    assert_eq!(desk.state(0)["files"].as_object().unwrap().len(), 1, "more than its certificate");
    assert_eq!(desk.state(1)["files"], files);
    assert_eq!(versions[0].loss(&mut *first), Some(Loss::Deleted));

    desk.initialise(0, 1);
    desk.send_share(0, "b2");
    assert!(!restore(&mut *first, &resident).unwrap(), "a card of another DKEK took the key");
}

#[test]
fn a_card_comes_back_after_an_unplug_and_a_restart_of_pcscd() {
    let Some(mut desk) = Desk::open() else { return };
    desk.initialise(0, 0);
    desk.initialise(1, 0);
    let [mut card, mut neighbour] = desk.devices();
    assert_eq!(card.health().unwrap().details["dkek"], "None");
    let version = Version::create(&mut *card, RsaOaep256);
    let wrapped = version.encrypt("oaep", MESSAGE);
    let other = Version::create(&mut *neighbour, Es256);
    assert!(!neighbour.restore(access(), version.held()).unwrap());

    desk.unplug(0);
    for _ in 0..3 {
        let (plaintext, health) = (version.apply(&mut *card, Use::Unwrap(&wrapped)), card.health());

        assert!(matches!(plaintext, Err(Fault::Absent(_))), "{plaintext:?}");
        assert!(matches!(health, Err(Fault::Absent(_))), "{health:?}");
    }
    other.assert_works(&mut *neighbour);
    desk.plug_in(0);
    until_logged_out(&mut *card, &version);
    assert_eq!(card.login_state().unwrap(), Login::Needed { tries: Some(3) });
    assert!(matches!(card.login(b"000000"), Err(Fault::WrongPin)));
    assert_eq!(card.login_state().unwrap(), Login::Needed { tries: Some(2) });
    card.login(PIN.as_bytes()).unwrap();
    version.assert_works(&mut *card);

    // Once unnoticed, and once with calls while it is down.
    for is_noticed in [false, true] {
        desk.stop_pcscd();
        let is_absent = |_| {
            thread::sleep(Duration::from_millis(100));
            matches!(card.health(), Err(Fault::Absent(_)))
        };
        assert!(!is_noticed || (0..600).any(is_absent));
        desk.start_pcscd();
        let plaintext = version.apply(&mut *card, Use::Unwrap(&wrapped));
        assert!(
            !matches!(plaintext, Err(Fault::Other(Error::Rejected(_)))),
            "the input was blamed"
        );
        for (card, version) in [(&mut *card, &version), (&mut *neighbour, &other)] {
            until_logged_out(card, version);
            card.login(PIN.as_bytes()).unwrap();
            version.assert_works(card);
        }
    }
    assert_eq!(desk.state(0)["pinsSent"], 5, "the PIN was sent outside a login");
}

#[test]
fn the_cli_imports_all_shares_or_none() {
    // sc-hsm-tool made the two files, and a card that it gave them to has this check value.
    const CHECK_VALUE: &str = "1ec32a6a568d659e";
    let Some(mut desk) = Desk::open() else { return };
    desk.initialise(0, 2);
    desk.initialise(1, 0);
    for name in ["a", "b"] {
        let share = Path::new(HERE).join(format!("tests/fixtures/dkek-share-{name}.pbe"));
        fs::copy(share, desk.folder.path().join(name)).unwrap();
        fs::write(desk.folder.path().join(format!("{name}.password")), format!("secret-{name}\n"))
            .unwrap();
    }
    let both = "import a b --password-file a.password --password-file b.password";
    assert!(desk.dkek(both).unwrap_err().contains("give --serial with one of"));
    let on_first = |arguments: &str| desk.dkek(&format!("{arguments} --serial {}", SERIALS[0]));
    for (arguments, words) in [
        ("import a a --password-file a.password --password-file a.password", "cancel itself"),
        ("import b --password-file a.password", "b: the password is wrong"),
        ("import a.password --password-file a.password", "not a share file"),
        ("import a b", "--password-file"),
    ] {
        let message = on_first(arguments).unwrap_err();
        assert!(message.contains(words), "{message}");
        assert!(on_first("status").unwrap().contains("2 of 2 shares missing"));
    }
    on_first(&format!("{both} --check-value {CHECK_VALUE}")).unwrap();
    assert!(desk.sc_hsm_tool(0, "--verbose").contains(&CHECK_VALUE.to_uppercase()));
    assert_eq!(desk.state(0)["pinsSent"], 0);

    // A card that has just been plugged in has no applet selected.
    desk.unplug(0);
    desk.plug_in(0);
    let status: Value = serde_json::from_str(&desk.dkek("status -o json").unwrap()).unwrap();
    let expected = json!([
        {"serial": SERIALS[0], "dkek": "Complete", "shares": 2, "checkValue": CHECK_VALUE},
        {"serial": SERIALS[1], "dkek": "None"},
    ]);
    assert_eq!(status, expected);
}

/// As the agent does: a call that finds the card logged out is made again after a login.
fn with_login<T>(
    card: &mut dyn Device,
    call: impl Fn(&mut dyn Device) -> Result<T, Fault>,
) -> Result<T, Fault> {
    for _ in 0..3 {
        match call(card) {
            Err(Fault::LoggedOut) => card.login(PIN.as_bytes())?,
            result => return result,
        }
    }
    panic!("the card keeps logging out");
}

/// A pcscd with two readers and a card in each.
struct Desk {
    folder: TempDir,
    pcscd: Option<Process>,
    cards: [Option<Process>; 2],
}

impl Desk {
    /// The readers' driver listens on every address, so the whole test has its own network, and
    /// sees neither the machine's pcscd nor its USB devices.
    fn open() -> Option<Self> {
        const ISOLATE: &str = "PATH=$PATH:/usr/sbin:/sbin; ip link set lo up; mount -t tmpfs tmpfs /run; \
            if [ -d /dev/bus/usb ]; then mount -t tmpfs tmpfs /dev/bus/usb; fi; exec \"$@\"";
        let isolate = |command: &mut Command| {
            let mut isolated = Command::new("unshare");
            isolated.args("--map-root-user --net --mount --pid --kill-child sh -ec".split(' '));
            isolated.args([ISOLATE, "sh"]).arg(command.get_program()).args(command.get_args());
            isolated.env("PYTHON", keywright_test_backends::python().unwrap());
            isolated.env("OPENSC_CONF", Path::new(HERE).join("../docs/backends/opensc.conf"));
            isolated.env_remove("PCSCLITE_CSOCK_NAME");
            *command = isolated;
        };
        is_own_process(isolate).then(|| {
            let mut desk =
                Self { folder: tempfile::tempdir().unwrap(), pcscd: None, cards: [None, None] };
            desk.start_pcscd();
            desk
        })
    }

    fn start_pcscd(&mut self) {
        let _ = fs::remove_dir_all("/run/pcscd");
        let script = "exec pcscd --foreground $(pcscd --help | grep -o -e --disable-polkit)";
        self.pcscd = Some(Process::start(Command::new("sh").args(["-c", script])));
        (0..2).for_each(|card| self.plug_in(card));
    }

    fn stop_pcscd(&mut self) {
        (self.pcscd, self.cards) = (None, [None, None]);
    }

    fn plug_in(&mut self, card: usize) {
        self.wait_for(card, "No");
        let mut command = Command::new(env::var_os("PYTHON").unwrap());
        command.arg("-IB").arg(Path::new(HERE).join("../e2e/backends/smartcardhsm.py"));
        command.arg(SERIALS[card]).arg(self.state_file(card)).arg((35963 + card).to_string());
        self.cards[card] = Some(Process::start(&mut command));
        self.wait_for(card, "Yes");
    }

    fn unplug(&mut self, card: usize) {
        self.cards[card] = None;
        self.wait_for(card, "No");
    }

    fn wait_for(&self, card: usize, presence: &str) {
        let is_so = |_| {
            thread::sleep(Duration::from_millis(100));
            let readers = self.run(Path::new("opensc-tool"), "--list-readers").unwrap_or_default();
            readers
                .lines()
                .any(|line| line.split_whitespace().take(2).eq([&*card.to_string(), presence]))
        };
        assert!((0..600).any(is_so), "pcscd did not come up; it needs the package vsmartcard-vpcd");
    }

    fn initialise(&self, card: usize, shares: u8) {
        let dkek = if shares > 0 { format!(" --dkek-shares {shares}") } else { String::new() };
        self.sc_hsm_tool(
            card,
            &format!("--initialize --so-pin 3537363231383830 --pin {PIN}{dkek}"),
        );
    }

    /// A share of one repeated byte. A share file takes seconds to open.
    fn send_share(&self, card: usize, byte: &str) {
        let arguments = format!("--reader {card} --send-apdu 8052000020{}00", byte.repeat(32));
        assert!(self.run(Path::new("opensc-tool"), &arguments).unwrap().contains("SW1=0x90"));
    }

    /// Both cards, logged in.
    fn devices(&self) -> [Box<dyn Device>; 2] {
        let module = format!("/usr/lib/{}-linux-gnu/opensc-pkcs11.so", env::consts::ARCH);
        let allowed = Allowlist { smartcardhsm_module: Some(module.into()), ..<_>::default() };
        let mut cards = drivers(&allowed).unwrap().remove(0).discover(&[]).unwrap();
        cards.sort_by_key(|card| card.identity().id.clone());
        cards.iter_mut().for_each(|card| card.login(PIN.as_bytes()).unwrap());
        cards.try_into().ok().expect("two cards")
    }

    fn sc_hsm_tool(&self, card: usize, arguments: &str) -> String {
        self.run(Path::new("sc-hsm-tool"), &format!("--reader {card} {arguments}")).unwrap()
    }

    fn dkek(&self, arguments: &str) -> Result<String, String> {
        let program = env::current_exe().unwrap().parent().unwrap().with_file_name("keywright");
        self.run(&program, &format!("dkek {arguments}"))
    }

    fn run(&self, program: &Path, arguments: &str) -> Result<String, String> {
        let output =
            Command::new(program).args(arguments.split(' ')).current_dir(&self.folder).output();
        let output = output.unwrap_or_else(|error| panic!("{}: {error}", program.display()));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        output.status.success().then(|| text(&output.stdout)).ok_or_else(|| text(&output.stderr))
    }

    fn state(&self, card: usize) -> Value {
        serde_json::from_slice(&fs::read(self.state_file(card)).unwrap()).unwrap()
    }

    fn keys(&self, card: usize) -> usize {
        self.state(card)["files"]
            .as_object()
            .unwrap()
            .keys()
            .filter(|file| file.starts_with("cc"))
            .count()
    }

    fn state_file(&self, card: usize) -> PathBuf {
        self.folder.path().join(format!("card-{card}.json"))
    }
}

struct Process(Child);

impl Process {
    fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

const HERE: &str = env!("CARGO_MANIFEST_DIR");
const PIN: &str = "648219";
const SERIALS: [&str; 2] = ["UTTM0100001", "UTTM0100002"];
