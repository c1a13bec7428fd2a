//! PKCS#11 modules beside SoftHSM2: two real ones, and `vendors.c`, which plays the vendors' own.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    daemon::{Daemon, output},
    softhsm::{self, PIN, SoftHsm},
    swtpm::Swtpm,
};

/// A module with a token, whose PIN is that of [`softhsm`].
pub struct Module {
    /// The library.
    pub path: PathBuf,
    /// What a process needs in its environment to see the token.
    pub environment: BTreeMap<&'static str, OsString>,
    _daemons: Vec<Daemon>,
}

impl Module {
    /// SoftHSM2 in the manner of a vendor that `vendors.c` knows. Its switches are the files
    /// `outage` and `no-opaque` in `folder`.
    pub fn playing(vendor: &str, hsm: &SoftHsm, folder: &Path) -> anyhow::Result<Self> {
        let mut module = Self::behind_shim(vendor, &softhsm::module()?, folder)?;
        let (variable, settings) = hsm.environment();
        module.environment.extend([
            (variable, settings.into()),
            ("VENDOR_OUTAGE", folder.join("outage").into()),
            ("VENDOR_NO_OPAQUE", folder.join("no-opaque").into()),
        ]);
        Ok(module)
    }

    /// NSS's software token. It takes its settings in C_Initialize, which the shim adds.
    pub fn nss(label: &str, folder: &Path) -> anyhow::Result<Self> {
        need(&["certutil:libnss3-tools"])?;
        let mut module = Self::behind_shim("nss", &library("libsoftokn3.so"), folder)?;
        fs::write(folder.join("pin"), PIN)?;
        output(
            Command::new("certutil").args(["-N", "-d", "sql:.", "-f", "pin"]).current_dir(folder),
        )?;
        let settings = format!("configDir='sql:{}' dbTokenDescription='{label}'", folder.display());
        module.environment.insert("VENDOR_SETTINGS", settings.into());
        Ok(module)
    }

    /// tpm2-pkcs11. It keeps more keys loaded than a TPM holds, so it gets a resource manager.
    pub fn tpm2(label: &str, tpm: &Swtpm) -> anyhow::Result<Self> {
        need(&[
            "/usr/lib/*/pkcs11/libtpm2_pkcs11.so:libtpm2-pkcs11-1",
            "/usr/lib/*/libtss2-tcti-tabrmd.so.0:libtss2-tcti-tabrmd0",
            "/usr/sbin/tpm2-abrmd:tpm2-abrmd",
            "dbus-daemon:dbus-daemon",
            "pkcs11-tool:opensc",
        ])?;
        let (folder, path) = (tpm.folder(), library("pkcs11/libtpm2_pkcs11.so"));
        let (bus, tcti) =
            (format!("unix:path={}/bus", folder.display()), "tabrmd:bus_type=session");
        let environment = BTreeMap::from([
            ("DBUS_SESSION_BUS_ADDRESS", bus.clone().into()),
            ("TPM2_PKCS11_TCTI", tcti.into()),
            ("TPM2_PKCS11_STORE", folder.into()),
            ("TPM2_PKCS11_BACKEND", "esysdb".into()),
        ]);
        let command = |program: &str, arguments: &[&str]| {
            let mut command = Command::new(program);
            command.args(arguments).envs(&environment);
            command
        };
        let mut dbus = command("dbus-daemon", &["--session", "--nofork", "--address", &bus]);
        let mut dbus = Daemon::start(&mut dbus, folder, "dbus")?;
        dbus.wait_until(|| folder.join("bus").exists())?;
        let flags = ["--session", "--allow-root", "--max-transients=100", "--tcti", &tpm.tcti()];
        let mut manager =
            Daemon::start(&mut command("/usr/sbin/tpm2-abrmd", &flags), folder, "abrmd")?;
        manager.wait_until(|| {
            output(&mut command("tpm2", &["getrandom", "-T", tcti, "--hex", "1"])).is_ok()
        })?;
        for step in
            [&["--init-token", "--label", label][..], &["--init-pin", "--login", "--pin", PIN]]
        {
            output(
                command("pkcs11-tool", step).args(["--so-pin", "57621880", "--module"]).arg(&path),
            )?;
        }
        Ok(Self { path, environment, _daemons: vec![manager, dbus] })
    }

    fn behind_shim(vendor: &str, behind: &Path, folder: &Path) -> anyhow::Result<Self> {
        need(&["/usr/include/p11-kit-1/p11-kit/pkcs11.h:libp11-kit-dev"])?;
        fs::create_dir_all(folder)?;
        let (source, path) = (Path::new(crate::HERE).join("vendors.c"), folder.join("vendors.so"));
        let mut compiler = Command::new("cc");
        output(
            compiler
                .args(["-shared", "-fPIC", "-I/usr/include/p11-kit-1", "-o"])
                .args([&path, &source]),
        )?;
        let environment = [("VENDOR", vendor.into()), ("VENDOR_MODULE", behind.into())].into();
        Ok(Self { path, environment, _daemons: Vec::new() })
    }
}

fn library(name: &str) -> PathBuf {
    format!("/usr/lib/{}-linux-gnu/{name}", std::env::consts::ARCH).into()
}

fn need(packages: &[&str]) -> anyhow::Result<()> {
    output(Command::new("bash").arg(Path::new(crate::HERE).join("../needs.sh")).args(packages))
        .map(drop)
}
