//! `keywright token`: a token in a file, for programs that call no API.

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use clap::Args;
use keywright_client::{AccessToken, MOUNT};
use keywright_keys::{ObjectRef, Timestamp, jwks, token::Jws};
use serde_json::Value;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep, timeout},
};

use crate::{
    Connection, Exit, connection,
    file::Target,
    output::{self, note},
    signer::{Reach, Signer},
};

#[derive(Args)]
pub struct Options {
    /// The SigningProfile
    #[arg(value_parser = connection::name)]
    profile: String,
    /// The file, which is replaced by a rename
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
    /// Stay, and replace the token before it expires or when its key is revoked
    #[arg(long)]
    watch: bool,
    /// Write nothing, and exit with 0 if the file has a token that has not expired
    #[arg(long, conflicts_with = "watch")]
    probe: bool,
    /// One of the profile's token.scopes; may be repeated
    #[arg(long)]
    scope: Vec<String>,
    /// One of the profile's token.audiences; may be repeated [default: all]
    #[arg(long)]
    audience: Vec<String>,
    /// The file's permissions, in octal
    #[arg(long, default_value = "640", value_parser = mode)]
    mode: u32,
    /// How often --watch asks whether the token's key is revoked; at least 1s
    #[arg(long, default_value = "10s", value_name = "DURATION", value_parser = interval)]
    check_every: Duration,
    /// A pod's folder with url, ca.crt and token. It counts if it exists and no flag says who calls
    #[arg(long, default_value = MOUNT, value_name = "FOLDER")]
    mount: PathBuf,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    if options.probe {
        let problem = options.probe().err();
        problem.iter().for_each(|problem| note(format!("Not ready: {problem:#}.")));
        return Ok(Exit::from_answer(problem.is_none()));
    }
    Target::new(&options.to)?;
    if !options.watch {
        let held = in_time(options.fetch(connection)).await?;
        return options.write(&held).map(|()| Exit::Yes);
    }
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tokio::select! {
        () = options.keep_fresh(connection) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(Exit::Yes)
}

/// A token, and the way to the signer that made it.
struct Held {
    token: AccessToken,
    kid: String,
    /// The kids of secrets are in no public list.
    is_of_secret: bool,
    /// By both clocks: one stands still while a machine sleeps, and the other can be set back.
    renew_at: (Instant, SystemTime),
    signer: Signer,
    profile: ObjectRef,
}

impl Options {
    /// A failure leaves the file as it is.
    async fn keep_fresh(&self, connection: &Connection) {
        let (mut held, mut trouble, mut pause) = (None, None, FIRST_PAUSE);
        loop {
            let wait = match self.look(connection, &mut held).await {
                Ok(wait) => {
                    if trouble.take().is_some() {
                        note("The signer answers again.");
                    }
                    pause = FIRST_PAUSE;
                    wait
                }
                Err(error) => {
                    let words = format!("{} stays as it is: {error:#}", self.to.display());
                    if trouble.replace(words.clone()).as_ref() != Some(&words) {
                        note(words);
                    }
                    pause = (pause * 2).min(LONGEST_PAUSE).min(self.check_every);
                    pause.mul_f64(0.5 + fastrand::f64() / 2.0)
                }
            };
            sleep(wait).await;
        }
    }

    /// Replaces the token if that is due, and says how long to wait until the next look.
    async fn look(
        &self,
        connection: &Connection,
        held: &mut Option<Held>,
    ) -> anyhow::Result<Duration> {
        let current = held.as_ref().filter(|it| !it.time_left().is_zero() && self.to.exists());
        let is_trusted = match current {
            Some(it) if !it.is_of_secret => in_time(it.is_revoked()).await.is_ok_and(|is| !is),
            _ => false,
        };
        if !is_trusted {
            let new = in_time(self.fetch(connection)).await?;
            let is_same_key =
                |it: &&mut Held| it.kid == new.kid && !it.time_left().is_zero() && self.to.exists();
            match held.as_mut().filter(is_same_key) {
                // A key that still signs is not revoked.
                Some(old) => old.signer = new.signer,
                None => {
                    self.write(&new)?;
                    let (file, seconds) = (self.to.display(), new.token.expires_in);
                    note(format!(
                        "Wrote {file}: a token for {seconds}s, with the kid {}.",
                        new.kid
                    ));
                    *held = Some(new);
                }
            }
        }
        Ok(held.as_ref().map_or(Duration::ZERO, Held::time_left).min(self.check_every))
    }

    /// It starts from the files each time, since the kubelet replaces them.
    async fn fetch(&self, connection: &Connection) -> anyhow::Result<Held> {
        let (signer, profile) =
            self.reach.open_in_pod(connection, &self.profile, &self.mount).await?;
        let token = signer.profile(&profile).access_token(&self.scope, &self.audience).await?;
        let header =
            Jws::parse(&token.access_token).context("the signer's reply has no JWT")?.header;
        let wait = renewal_after(token.expires_in, fastrand::f64());
        let (is_of_secret, kid) = (header.alg.starts_with("HS"), header.kid.unwrap_or_default());
        let renew_at = (Instant::now() + wait, SystemTime::now() + wait);
        Ok(Held { token, kid, is_of_secret, renew_at, signer, profile })
    }

    fn write(&self, held: &Held) -> anyhow::Result<()> {
        Target::new(&self.to)?.write_with_mode(held.token.access_token.as_bytes(), self.mode)
    }

    fn probe(&self) -> anyhow::Result<()> {
        let text = zeroize::Zeroizing::new(output::decode(&output::read(&self.to, 1 << 20)?)?);
        let claims = Jws::parse(text.trim()).and_then(|jws| jws.claims());
        let expiry = claims.and_then(|claims| claims.exp).context("the file has no token")?;
        anyhow::ensure!(expiry > Timestamp::now().as_second() as f64, "the token has expired");
        Ok(())
    }
}

impl Held {
    fn time_left(&self) -> Duration {
        let by_calendar = self.renew_at.1.duration_since(SystemTime::now()).unwrap_or_default();
        self.renew_at.0.duration_since(Instant::now()).min(by_calendar)
    }

    async fn is_revoked(&self) -> anyhow::Result<bool> {
        let list: Value =
            serde_json::from_str(&self.signer.file(&self.profile, jwks::REVOCATIONS).await?)?;
        Ok(list["revoked"].as_array().into_iter().flatten().any(|item| item["kid"] == self.kid))
    }
}

/// Between a half and two thirds of its life, so that pods which started together drift apart.
fn renewal_after(lifetime_seconds: u64, chance: f64) -> Duration {
    Duration::from_secs(lifetime_seconds.clamp(1, u32::MAX.into())).mul_f64(0.5 + chance / 6.0)
}

async fn in_time<T>(call: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let late = || format!("the signer did not answer within {}s", DEADLINE.as_secs());
    timeout(DEADLINE, call).await.ok().with_context(late)?
}

fn mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|mode| *mode <= 0o777)
        .ok_or("give three octal digits, such as 644")
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval =
        Duration::from(text.parse::<keywright_keys::Duration>().map_err(|it| it.message)?);
    (interval.as_secs() >= 1).then_some(interval).ok_or_else(|| "give at least 1s".into())
}

const DEADLINE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_renewed_with_a_third_of_its_life_to_spare() {
        assert_eq!(
            [0.0, 1.0].map(|chance| renewal_after(3600, chance).as_secs_f64().round()),
            [1800.0, 2400.0]
        );
        assert!(!renewal_after(0, 0.0).is_zero() && renewal_after(u64::MAX, 1.0) < Duration::MAX);
    }
}
