//! `sign`, `verify`, `encrypt`, `decrypt` and `jwks`.

use std::{collections::BTreeMap, io::Write, path::PathBuf};

use anyhow::Context;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use clap::Args;
use keywright_client::Kind;
use keywright_keys::jwks;
use serde::{Deserialize, Serialize};
use serde_json::{
    Value, json,
    value::{RawValue, to_raw_value},
};
use zeroize::Zeroizing;

use crate::{
    Connection, Exit, connection,
    input::{name_or_key_id, or_stdin, token},
    kit::Offline,
    objects,
    output::{self, Output, note},
    published::Own,
    signer::{Reach, Refused},
};

#[derive(Args)]
pub struct Sign {
    /// The SigningProfile
    #[arg(value_parser = connection::name)]
    profile: String,
    /// The claims as a JSON object, or - to read them from standard input
    #[arg(long, default_value = "{}", value_name = "JSON")]
    claims: String,
    /// One claim whose value is text; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    claim: Vec<(String, String)>,
    /// How long the token lives [default: the profile's maxTTL]
    #[arg(long, value_name = "DURATION")]
    ttl: Option<String>,
    /// Which of the profile's algorithms
    #[arg(long)]
    alg: Option<String>,
    /// The header's typ [default: JWT]
    #[arg(long)]
    typ: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn sign(connection: &Connection, options: Sign) -> anyhow::Result<Exit> {
    #[derive(Serialize)]
    struct Request {
        claims: BTreeMap<String, Box<RawValue>>,
        ttl: Option<String>,
        alg: Option<String>,
        typ: Option<String>,
    }
    let claims = serde_json::from_str(&or_stdin(Some(&options.claims))?)
        .context(r#"--claims must be a JSON object, such as {"sub":"alice"}"#)?;
    let mut request = Request { claims, ttl: options.ttl, alg: options.alg, typ: options.typ };
    for (name, value) in options.claim {
        request.claims.insert(name, to_raw_value(&value)?);
    }
    let (signer, profile) = options.reach.open(connection, &options.profile).await?;
    let reply: Value =
        serde_json::from_str(&signer.post("signingprofiles", &profile, "sign", &request).await?)?;
    options.output.print(&reply, reply["token"].as_str().unwrap_or_default())?;
    Ok(Exit::Yes)
}

#[derive(Args)]
pub struct Verify {
    /// The SigningProfile; in a kit also NAMESPACE/NAME [default: a kit's only one]
    #[arg(required_unless_present = "kit")]
    profile: Option<String>,
    /// The token [default: standard input]
    token: Option<String>,
    /// The audience that it must be for [default: any of the profile's]
    #[arg(long)]
    audience: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
    #[command(flatten)]
    offline: Offline,
    /// Try a token that has no kid against this key, which was imported; may be repeated
    #[arg(long, requires = "kit", value_name = "KID", allow_hyphen_values = true)]
    #[arg(help_heading = "Offline kit")]
    imported_kid: Vec<String>,
}

pub(crate) async fn verify(connection: &Connection, options: Verify) -> anyhow::Result<Exit> {
    if options.offline.kit.is_some() {
        let words = [options.profile.as_ref(), options.token.as_ref()];
        return options.offline.verify(
            connection,
            words,
            options.audience.as_deref(),
            &options.imported_kid,
            options.output,
        );
    }
    let profile =
        connection::name(&options.profile.unwrap_or_default()).map_err(anyhow::Error::msg)?;
    let request = json!({"token": token(options.token.as_ref())?, "audience": options.audience});
    let (signer, profile) = options.reach.open(connection, &profile).await?;
    let reply = signer.post("signingprofiles", &profile, "verify", &request).await?;
    let verdict: VerifyReply = serde_json::from_str(&reply)?;
    let text = match &verdict.claims {
        Some(claims) => format!("valid: {claims}"),
        None => format!("invalid: {}", verdict.reason),
    };
    options.output.print_json(&reply, text)?;
    Ok(Exit::from_answer(verdict.valid))
}

/// The signer's word on a token.
#[derive(Deserialize)]
pub(crate) struct VerifyReply {
    pub valid: bool,
    #[serde(default)]
    pub reason: String,
    pub kid: Option<String>,
    claims: Option<Box<RawValue>>,
}

#[derive(Args)]
pub struct Cipher {
    /// The KeyObject's name or Key ID
    #[arg(value_parser = name_or_key_id)]
    name: String,
    /// The input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Text that is bound to the ciphertext, such as the record's id
    #[arg(long)]
    aad: Option<String>,
    /// The entry of the ring, where several fit
    #[arg(long)]
    key: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

impl Cipher {
    async fn call(
        &self,
        connection: &Connection,
        verb: &str,
        field: &str,
        value: &str,
    ) -> anyhow::Result<Value> {
        let request = json!({field: value, "aad": self.aad.as_ref().map(|aad| URL_SAFE_NO_PAD.encode(aad)), "key": self.key});
        let (signer, ring) = self.reach.open(connection, &self.name).await?;
        Ok(serde_json::from_str(&signer.post("keyobjects", &ring, verb, &request).await?)?)
    }
}

pub(crate) async fn encrypt(connection: &Connection, options: Cipher) -> anyhow::Result<Exit> {
    let plaintext = Zeroizing::new(URL_SAFE_NO_PAD.encode(output::read(&options.file, 10 << 20)?));
    let reply = options.call(connection, "encrypt", "plaintext", &plaintext).await?;
    options.output.print(&reply, reply["ciphertext"].as_str().unwrap_or_default())?;
    Ok(Exit::Yes)
}

pub(crate) async fn decrypt(connection: &Connection, options: Cipher) -> anyhow::Result<Exit> {
    let ciphertext =
        output::decode(&output::read(&options.file, 14 << 20)?).context("the ciphertext")?;
    let is_a_no = |refused: &Refused| is_about_ciphertext(refused.kind());
    match options.call(connection, "decrypt", "ciphertext", &ciphertext).await {
        Ok(reply) if options.output.is_chosen() => options.output.print(&reply, "")?,
        Ok(reply) => {
            let mut out = std::io::stdout();
            out.write_all(&Zeroizing::new(
                URL_SAFE_NO_PAD.decode(reply["plaintext"].as_str().unwrap_or_default())?,
            ))?;
            out.flush()?;
        }
        Err(error) if error.downcast_ref().is_some_and(is_a_no) => {
            note(error.to_string());
            return Ok(Exit::No);
        }
        Err(error) => return Err(error),
    }
    Ok(Exit::Yes)
}

/// Whether a refusal is the answer no, and not a failure.
pub(crate) fn is_about_ciphertext(kind: Kind) -> bool {
    matches!(kind, Kind::Undecryptable | Kind::Disabled | Kind::Revoked | Kind::Expired)
}

#[derive(Args)]
pub struct Jwks {
    /// The SigningProfile [default: the union of the namespace]
    #[arg(value_parser = connection::name)]
    profile: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    offline: Offline,
}

pub(crate) async fn jwks(connection: &Connection, options: Jwks) -> anyhow::Result<Exit> {
    if options.offline.kit.is_some() {
        return options.offline.jwks(connection, options.profile.as_deref(), options.output);
    }
    let client = connection.client().await?;
    let (mut files, is_vouched) = match &options.profile {
        Some(profile) => {
            let profile = connection::object(&client, profile);
            let (own, is_vouched) =
                Own::read(&client, &profile, async |own| Ok(own.is_vouched())).await?;
            (own.files, is_vouched)
        }
        None => {
            let union = connection::object(&client, jwks::UNION_CONFIG_MAP);
            (objects::files(&client, &union).await?.unwrap_or_default(), true)
        }
    };
    let set = files.remove(jwks::JWKS).with_context(|| {
        format!("the ConfigMap is missing or has no {}; see: keywright status", jwks::JWKS)
    })?;
    options.output.print(&serde_json::from_str::<Value>(&set)?, &set)?;
    if !is_vouched {
        note(
            "Do not trust this set: it is not what the operator has published. See: keywright doctor",
        );
    }
    Ok(Exit::from_answer(is_vouched))
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it like sub=alice")
}
