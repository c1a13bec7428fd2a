//! Looks for private bytes in all that Keywright shows.

use std::{collections::HashSet, fs};

use anyhow::ensure;
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE},
};
use keywright_keys::hex;

use super::{
    records::Records,
    stage::Stage,
    tally::{Breach, Tally},
};

/// So many bytes of a spelling are taken for the whole.
const NEEDLE: usize = 16;

pub(super) fn search(stage: &Stage, records: &Records, tally: &Tally) -> anyhow::Result<()> {
    let credentials =
        stage.backends.iter().flat_map(|(_, server)| server.access.account.secret.values());
    // A credential that is a document has parts that are no secret.
    let credentials = credentials.filter(|text| !text.starts_with('{')).map(String::as_bytes);
    let secrets: Vec<&[u8]> =
        records.secrets.iter().map(Vec::as_slice).chain(credentials).collect();
    let needles: HashSet<Vec<u8>> = secrets.iter().flat_map(|secret| spellings(secret)).collect();
    let has_one = |text: &[u8]| text.windows(NEEDLE).any(|window| needles.contains(window));
    let api = &stage.cluster.api;
    let ledgers = api.get("/api/v1/secrets?labelSelector=keywright.dev/kind%3Dledger")?.ok()?;
    let ledgers = ledgers["items"].as_array().into_iter().flatten();
    let mut ledgers =
        ledgers.flat_map(|secret| STANDARD.decode(secret["data"]["ledger.json"].as_str()?).ok());
    ensure!(
        ledgers.any(|ledger| has_one(&ledger)),
        "the search does not even find the keys in a ledger"
    );

    let mut shown = Vec::new();
    for resource in ["keyproviders", "keyobjects", "signingprofiles"] {
        shown.push(format!("/apis/keywright.dev/v1/{resource}"));
    }
    shown.extend(["/api/v1/configmaps".into(), "/api/v1/events".into()]);
    let mut texts = Vec::new();
    for path in shown {
        let reply = api.get(&path)?;
        ensure!(reply.status == 200, "{path}: {}", reply.text);
        texts.push((path, reply.text.into_bytes()));
    }
    let operators = stage.operators.iter().flatten().map(|operator| &operator.health);
    for health in operators.chain(stage.signers.iter().flatten().map(|signer| &signer.health)) {
        texts.push(("metrics".into(), health.get("/metrics")?.text.into_bytes()));
    }
    for entry in fs::read_dir(&stage.cluster.folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|end| end == "log") && !path.ends_with("audit.log") {
            texts.push((path.display().to_string(), fs::read(path)?));
        }
    }
    tally.add("secrets searched for", secrets.len() as u64);
    for (name, text) in texts {
        tally.add("KiB searched", text.len() as u64 / 1024);
        if has_one(&text) {
            tally.breach(Breach::PrivateBytesShown, name);
        }
    }
    Ok(())
}

/// Raw, as hex, as Rust prints a slice, and in both base64s at each of the three alignments.
fn spellings(secret: &[u8]) -> Vec<Vec<u8>> {
    let Some(secret) = secret.len().checked_sub(NEEDLE + 2).map(|start| &secret[start..]) else {
        return Vec::new();
    };
    let texts = [hex(secret), hex(secret).to_uppercase(), format!("{secret:?}").split_off(1)];
    let base64 =
        (0..3).flat_map(|skip| [STANDARD, URL_SAFE].map(|form| form.encode(&secret[skip..])));
    let all = texts.into_iter().chain(base64).map(String::into_bytes).chain([secret.to_vec()]);
    all.map(|spelling| spelling[..NEEDLE].to_vec()).collect()
}
