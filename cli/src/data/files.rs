//! `sign-file`, `verify-file` and `public-key`. ECDSA and RSA sign a digest, which is made here, so
//! the file never leaves this machine.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, IsTerminal, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use aws_lc_rs::digest::{self, Digest};
use base64::{Engine, engine::general_purpose::STANDARD};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use keywright_client::{Key, Kind, State, Version};
use keywright_keys::{Algorithm, PublicKey, Usage};
use keywright_providers::{Verifier, ecdsa, hash_of};
use rustls::pki_types::{SubjectPublicKeyInfoDer, pem::PemObject};

use super::Which;
use crate::{
    Connection, Exit,
    file::Target,
    output::{self, note, say},
};

#[derive(Args)]
#[group(skip)]
pub struct Sign {
    /// Write the signature to this file [default: standard output, in base64 on a terminal]
    #[arg(long, value_name = "FILE")]
    signature: Option<PathBuf>,
    /// Write it in base64, as cosign does
    #[arg(long)]
    base64: bool,
    #[command(flatten)]
    which: Which,
    /// The file, or - for standard input
    #[arg(help_heading = "Arguments")]
    file: PathBuf,
}

pub(super) async fn sign(connection: &Connection, options: Sign) -> anyhow::Result<Exit> {
    options.which.reach.require_own_caller(connection)?;
    let target = options.signature.as_deref().filter(|path| *path != "-");
    let is_input = |path| {
        fs::canonicalize(path)
            .ok()
            .is_some_and(|it| Some(it) == fs::canonicalize(&options.file).ok())
    };
    ensure!(!target.is_some_and(is_input), "--signature is the file itself; name another");
    let target = target.map(Target::new).transpose()?;
    let algorithm = signing(&options.which.open(connection).await?.versions().await?.current)?;
    let contents = Contents::read(&options.file, &[algorithm])?;
    // Reading may have taken longer than a token lives.
    let key = options.which.open(connection).await?;
    let signed = match contents.digest(algorithm) {
        Some(digest) => key.sign_digest(algorithm.name(), digest.as_ref()).await?,
        None => key.sign(contents.whole(algorithm)?).await?,
    };
    let der = ecdsa::to_der(algorithm, &signed.signature).context("the signature is malformed")?;
    let is_text = options.base64 || target.is_none() && io::stdout().is_terminal();
    let bytes = if is_text { (STANDARD.encode(der) + "\n").into_bytes() } else { der };
    match target {
        Some(target) => target.write_shared(&bytes)?,
        None => io::stdout().write_all(&bytes).and_then(|()| io::stdout().flush())?,
    }
    note(format!("Signed by {} with {algorithm}.", signed.key_id));
    Ok(Exit::Yes)
}

#[derive(Args)]
#[group(skip)]
pub struct Verify {
    /// The signature, in binary or base64
    #[arg(long, value_name = "FILE")]
    signature: PathBuf,
    /// Try only this version, even if it has expired [default: the active and the retained ones]
    #[arg(long, value_name = "NUMBER")]
    version: Option<u64>,
    #[command(flatten)]
    which: Which,
    /// The file, or - for standard input
    #[arg(help_heading = "Arguments")]
    file: PathBuf,
}

pub(super) async fn verify(connection: &Connection, options: Verify) -> anyhow::Result<Exit> {
    ensure!(options.file != *"-" || options.signature != *"-", "only one input can be -");
    let signature = signature_in(&output::read(&options.signature, 64 * 1024)?);
    if signature.is_empty() {
        return invalid("the signature is empty; did signing fail?");
    }
    let mut versions = match candidates(&options.which.open(connection).await?, &options).await {
        Err(error) if error.kind() == Some(Kind::Revoked) => return invalid(error),
        found => found?,
    };
    versions.retain(|version| version.state != State::Standby);
    let algorithms: Vec<Algorithm> = versions.iter().map(signing).collect::<Result<_, _>>()?;
    let contents = Contents::read(&options.file, &algorithms)?;
    let mut untried = None;
    for (version, algorithm) in versions.iter().zip(algorithms).rev() {
        let Some(signature) = ecdsa::from_der(algorithm, &signature) else { continue };
        let key = Verifier::new(algorithm, &public_key(version)?)?;
        let is_right = match (contents.digest(algorithm), contents.whole(algorithm)) {
            (Some(digest), _) => key.verifies_digest(digest, &signature),
            (None, Ok(whole)) => key.verifies(whole, &signature),
            (None, Err(too_large)) => {
                untried = Some(too_large);
                false
            }
        };
        if is_right {
            say(format!("valid: signed by {} v{}", version.key, version.version))?;
            return Ok(Exit::Yes);
        }
    }
    untried.map_or(Ok(()), Err)?;
    invalid(match options.version {
        Some(number) => format!("version {number} has not signed this file"),
        None => {
            "no active or retained version has signed this file; for an expired one, pass --version"
                .into()
        }
    })
}

async fn candidates(key: &Key, options: &Verify) -> Result<Vec<Version>, keywright_client::Error> {
    if let Some(number) = options.version {
        return key.version(number).await.map(|version| vec![version]);
    }
    let listing = key.versions().await?;
    let is_pinned = listing.current.key_id == options.which.name;
    Ok(if is_pinned { vec![listing.current] } else { listing.versions })
}

fn invalid(why: impl std::fmt::Display) -> anyhow::Result<Exit> {
    say(format!("invalid: {why}")).map(|()| Exit::No)
}

/// base64 may be wrapped, or saved by any editor. No real signature is also such text.
fn signature_in(file: &[u8]) -> Vec<u8> {
    let text = output::decode(file).unwrap_or_default();
    let decoded = STANDARD.decode(text.split_whitespace().collect::<String>());
    decoded.ok().filter(|bytes| !bytes.is_empty()).unwrap_or_else(|| file.to_vec())
}

#[derive(Args)]
#[group(skip)]
pub struct ShowKey {
    /// This version, even if it has expired [default: the active one]
    #[arg(long, value_name = "NUMBER")]
    version: Option<u64>,
    #[command(flatten)]
    which: Which,
}

pub(super) async fn show_key(connection: &Connection, options: ShowKey) -> anyhow::Result<Exit> {
    let key = options.which.open(connection).await?;
    let version = match options.version {
        Some(number) => key.version(number).await?,
        None => key.versions().await?.current,
    };
    say(public_key(&version)?.pem().trim_end())?;
    Ok(Exit::Yes)
}

pub(crate) fn public_key(version: &Version) -> anyhow::Result<PublicKey> {
    let Version { key, alg, public_key, .. } = version;
    let pem = public_key
        .as_ref()
        .with_context(|| format!("{key} is for {alg}, which has no public key"))?;
    let der = SubjectPublicKeyInfoDer::from_pem_slice(pem.as_bytes()).ok();
    der.and_then(|der| PublicKey::from_spki(der.to_vec()).ok())
        .context("the public key is malformed")
}

fn signing(version: &Version) -> anyhow::Result<Algorithm> {
    let algorithm: Algorithm = version.alg.parse()?;
    ensure!(
        algorithm.usage() == Usage::Sig && !algorithm.is_symmetric(),
        "{} is for {algorithm}, which does not sign files; use a key pair, such as ES256",
        version.key
    );
    Ok(algorithm)
}

/// What some algorithms need of a file. It is read once, so it may be a pipe.
struct Contents {
    digests: Vec<Digest>,
    /// If an algorithm needs it, and it is within the limit.
    whole: Option<Vec<u8>>,
}

impl Contents {
    fn read(path: &Path, algorithms: &[Algorithm]) -> anyhow::Result<Self> {
        let mut hashes: Vec<digest::Context> = Vec::new();
        for hash in algorithms.iter().filter_map(|algorithm| hash_of(*algorithm)) {
            if hashes.iter().all(|known| known.algorithm() != hash) {
                hashes.push(digest::Context::new(hash));
            }
        }
        let mut whole = algorithms.iter().any(|it| hash_of(*it).is_none()).then(Vec::new);
        let failed = || format!("cannot read {}", path.display());
        let (mut source, progress) = with_progress(path).with_context(failed)?;
        let mut buffer = vec![0; 256 * 1024];
        while whole.is_some() || !hashes.is_empty() {
            let chunk = match source.read(&mut buffer) {
                Ok(0) => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                length => &buffer[..length.with_context(failed)?],
            };
            hashes.iter_mut().for_each(|hash| hash.update(chunk));
            whole = whole.filter(|whole| whole.len() + chunk.len() <= MAX_WHOLE_MIB << 20);
            whole.iter_mut().for_each(|whole| whole.extend_from_slice(chunk));
            progress.inc(chunk.len() as u64);
        }
        progress.finish_and_clear();
        Ok(Self { digests: hashes.into_iter().map(digest::Context::finish).collect(), whole })
    }

    fn digest(&self, algorithm: Algorithm) -> Option<&Digest> {
        self.digests.iter().find(|digest| Some(digest.algorithm()) == hash_of(algorithm))
    }

    fn whole(&self, algorithm: Algorithm) -> anyhow::Result<&[u8]> {
        self.whole.as_deref().with_context(|| {
            format!(
                "{algorithm} signs a file whole, so it takes at most {MAX_WHOLE_MIB} MiB; use an \
                 ECDSA or RSA key, or sign a file of checksums"
            )
        })
    }
}

/// The bar shows only on a terminal.
fn with_progress(path: &Path) -> io::Result<(Box<dyn Read>, ProgressBar)> {
    let file = (path != "-").then(|| File::open(path)).transpose()?;
    let facts = file.as_ref().map(File::metadata).transpose()?.filter(fs::Metadata::is_file);
    let (progress, template) = match facts {
        Some(facts) => {
            (ProgressBar::new(facts.len()), "{wide_bar} {bytes} of {total_bytes}, {eta} left")
        }
        None => (ProgressBar::no_length(), "{bytes} read"),
    };
    progress.set_style(ProgressStyle::with_template(template).map_err(io::Error::other)?);
    Ok((file.map_or_else(|| Box::new(io::stdin()) as Box<dyn Read>, |it| Box::new(it)), progress))
}

/// The signer's limit for data.
const MAX_WHOLE_MIB: usize = 10;
