//! `login` and `logout`. rsasl is the SCRAM client.

use std::{num::NonZeroU32, ops::RangeInclusive, path::PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use http::Uri;
use keywright_keys::Timestamp;
use keywright_store::Account;
use rsasl::{
    callback::{self, Request, SessionCallback, SessionData},
    mechanisms::scram::{
        SCRAM_SHA256,
        properties::{Iterations, Salt, SaltedPassword},
    },
    prelude::{SASLClient, SASLConfig, SessionError},
    property::AuthId,
};
use serde::Deserialize;
use serde_json::json;
use zeroize::Zeroizing;

use super::{password::Source, session::Session};
use crate::{
    Connection, Exit,
    output::{self, Output, say},
    signer::{Signer, read_ca},
};

#[derive(Args)]
pub struct Options {
    /// The account [default: that of the last login]
    #[arg(value_parser = super::name)]
    account: Option<String>,
    /// The signer's base URL [default: that of the last login]
    #[arg(long, env = "KEYWRIGHT_SIGNER", value_name = "URL")]
    signer: Option<Uri>,
    /// The signer's CA [default: that of the last login there, or the system's]
    #[arg(long, env = "KEYWRIGHT_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    #[command(flatten)]
    password: Source,
    #[command(flatten)]
    output: Output,
}

pub(crate) async fn login(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let last = Session::load().ok().flatten();
    let url = options.signer.or_else(|| last.as_ref()?.signer.parse().ok());
    let url = url.context("say where the signer is, with --signer https://HOST")?;
    let last = last.filter(|last| last.is_at(&url));
    let account = options.account.or_else(|| Some(last.as_ref()?.account.clone()));
    let account = account.context("name the account: keywright login NAME")?;
    let ca = options.ca.as_deref().map(read_ca).transpose()?.or_else(|| last.as_ref()?.ca.clone());
    let last = last.filter(|last| last.account == account);

    // The last token, even an expired one, keeps strangers' failures from holding this login up.
    let signer =
        Signer::direct(url.clone(), ca.as_deref(), last.as_ref().map(|last| last.token.clone()))?;
    let credentials = Credentials { account: account.clone(), password: options.password.read()? };
    let Finished { token, expires_at, .. } = exchange(&signer, credentials).await?;
    let namespace = connection.namespace.clone().or_else(|| last?.namespace);
    let session = Session { account, signer: url.to_string(), ca, namespace, token, expires_at };
    session.save()?;

    let user = Account::user(&session.account);
    let text = format!(
        "sign, verify, encrypt and decrypt now call as {user}. The login expires {}.",
        output::relative(expires_at, Timestamp::now())
    );
    options
        .output
        .print(&json!({"user": user, "token": session.token, "expiresAt": expires_at}), text)?;
    Ok(Exit::Yes)
}

pub(crate) fn logout() -> anyhow::Result<Exit> {
    say(if Session::forget()? { "The login is forgotten." } else { "There is no login." })?;
    Ok(Exit::Yes)
}

#[derive(Deserialize)]
struct Started {
    message: String,
    challenge: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Finished {
    message: String,
    token: Zeroizing<String>,
    expires_at: Timestamp,
}

async fn exchange(signer: &Signer, credentials: Credentials) -> anyhow::Result<Finished> {
    let config = SASLConfig::builder().with_defaults().with_callback(credentials)?;
    let mut client = SASLClient::new(config).start_suggested(&[SCRAM_SHA256.mechanism])?;
    let mut step = |theirs: Option<&str>| {
        // rsasl panics on a shorter attribute.
        let mut attributes = theirs.iter().flat_map(|message| message.split(','));
        ensure!(attributes.all(|attribute| attribute.len() >= 2), "it is not SCRAM");
        let mut ours = Vec::new();
        client.step(theirs.map(str::as_bytes), &mut ours).map_err(|error| anyhow!("{error}"))?;
        Ok(String::from_utf8(ours)?)
    };
    let not_ours = "the reply is not a Keywright signer's; check --signer";

    let reply = signer.send("/v1/login/start", &json!({"message": step(None)?})).await?;
    let Started { message, challenge } = serde_json::from_str(&reply).ok().context(not_ours)?;
    let proof = step(Some(&message)).with_context(|| {
        format!("the signer's challenge is faulty, or its iterations are not in {ITERATIONS:?}")
    })?;
    let reply =
        signer.send("/v1/login/finish", &json!({"challenge": challenge, "message": proof})).await?;
    let finished: Finished = serde_json::from_str(&Zeroizing::new(reply)).ok().context(not_ours)?;
    step(Some(&finished.message)).context("the signer did not prove that it knows the account")?;
    Ok(finished)
}

struct Credentials {
    account: String,
    password: Zeroizing<String>,
}

impl SessionCallback for Credentials {
    fn callback(
        &self,
        _: &SessionData,
        context: &callback::Context<'_>,
        request: &mut Request<'_>,
    ) -> Result<(), SessionError> {
        request.satisfy::<AuthId>(&self.account)?;
        let iterations = context.get_ref::<Iterations>().filter(|count| ITERATIONS.contains(count));
        let terms = context.get_ref::<Salt>().zip(iterations.copied().and_then(NonZeroU32::new));
        if let Some((salt, iterations)) = terms.filter(|_| request.is::<SaltedPassword>()) {
            let key = Account::master_key(&self.password, salt, iterations);
            request.satisfy::<SaltedPassword>(&key[..])?;
        }
        Ok(())
    }
}

/// Fewer would give a false server a proof that is cheap to crack, and more would hang.
const ITERATIONS: RangeInclusive<u32> = 100_000..=10_000_000;
