//! Reaching the signer with nothing but a kubeconfig, or a login.

mod transport;
mod tunnel;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use http::Uri;
use k8s_openapi::api::{
    authentication::v1::{SelfSubjectReview, TokenRequest, TokenRequestSpec},
    core::v1::ServiceAccount,
};
pub(crate) use keywright_client::Refusal as Refused;
use keywright_client::{Credential, Key};
use keywright_crds::names;
use keywright_keys::{Duration, ObjectRef, token::Jws};
use keywright_store::{api, forecast::PublicRecords};
use kube::{Api, Client, Config, api::PostParams};
use serde::Serialize;
use serde_json::Value;
use zeroize::Zeroizing;

use self::{transport::Kube, tunnel::Tunnel};
use crate::{Connection, accounts::session::Session, connection, objects, output};

#[derive(Args)]
#[command(next_help_heading = "Signer")]
pub(crate) struct Reach {
    /// Call as this ServiceAccount of the namespace [default, but for sign-file and env: keywright-cli, which takes an administrator]
    #[arg(long, value_name = "NAME", value_parser = connection::name)]
    service_account: Option<String>,
    /// Call with the token in this file, which has the audience keywright
    #[arg(long, value_name = "FILE", conflicts_with = "service_account")]
    token_file: Option<PathBuf>,
    /// The signer's base URL [default: the one in the ConfigMap keywright-ca]
    #[arg(long, env = "KEYWRIGHT_SIGNER", value_name = "URL")]
    signer: Option<Uri>,
    /// The signer's CA [default: the one in the ConfigMap keywright-ca]
    #[arg(long, env = "KEYWRIGHT_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub(crate) struct Signer(keywright_client::Client);

/// All that another program needs to call the signer.
pub(crate) struct Access {
    pub url: Uri,
    /// PEM. Without one, the system's authorities are trusted.
    pub ca: Option<String>,
    pub token: Zeroizing<String>,
    pub namespace: Option<String>,
}

impl Reach {
    /// As a ServiceAccount of the namespace, at the address that the cluster publishes.
    pub(crate) fn as_account(name: &str) -> Self {
        Self { service_account: Some(name.into()), token_file: None, signer: None, ca: None }
    }

    /// The signer, and the object with this name. A login counts unless a flag says who calls.
    pub(crate) async fn open(
        &self,
        connection: &Connection,
        name: &str,
    ) -> anyhow::Result<(Signer, ObjectRef)> {
        let object = |usual: Option<&str>| {
            ObjectRef::new(connection.namespace.as_deref().or(usual).unwrap_or("default"), name)
        };
        let is_stated = self.is_stated(connection);
        if !is_stated && let Some(session) = Session::load()? {
            return Ok((
                session.connect(self.signer.as_ref())?,
                object(session.namespace.as_deref()),
            ));
        }
        match (connection.client().await, &self.token_file, &self.signer) {
            (Ok(client), ..) => {
                Ok((self.connect(connection, &client).await?, connection::object(&client, name)))
            }
            (Err(_), Some(file), Some(url)) if !connection.is_named() => {
                let ca = self.ca.as_deref().map(read_ca).transpose()?;
                Ok((
                    Signer::direct(url.clone(), ca.as_deref(), Some(read_token(file)?))?,
                    object(None),
                ))
            }
            (Err(error), ..) if is_stated => Err(error),
            (Err(error), ..) => Err(error.context("this takes `keywright login` or a kubeconfig")),
        }
    }

    /// The same, but in a pod it takes `url`, `ca.crt` and `token` from `mount`, and calls nothing
    /// but the signer.
    pub(crate) async fn open_in_pod(
        &self,
        connection: &Connection,
        name: &str,
        mount: &Path,
    ) -> anyhow::Result<(Signer, ObjectRef)> {
        if self.is_stated(connection) || !mount.is_dir() {
            return self.open(connection, name).await;
        }
        let url = match &self.signer {
            Some(url) => url.clone(),
            None => output::decode(&output::read(&mount.join("url"), 4096)?)?.trim().parse()?,
        };
        let ca = read_ca(self.ca.as_ref().unwrap_or(&mount.join("ca.crt")))?;
        let token = read_token(&mount.join("token"))?;
        let claims =
            Jws::parse(&token).and_then(|jws| serde_json::from_slice::<Value>(&jws.payload).ok());
        let own = claims.as_ref().and_then(|claims| claims["kubernetes.io"]["namespace"].as_str());
        let namespace = connection.namespace.as_deref().or(own);
        let namespace = namespace.context("the mounted token names no namespace; pass -n")?;
        Ok((Signer::direct(url, Some(&ca), Some(token))?, ObjectRef::new(namespace, name)))
    }

    /// A KeyObject at the signer. Its calls are repeated while the signer is busy or away.
    pub(crate) async fn open_key(
        &self,
        connection: &Connection,
        name: &str,
        key: Option<&str>,
    ) -> anyhow::Result<Key> {
        let (Signer(client), object) = self.open(connection, name).await?;
        Ok(client.with_retries(4).key(&object.namespace, &object.name).named(key))
    }

    /// For what `keywright-cli` must not do, since it opens every namespace.
    pub(crate) fn require_own_caller(&self, connection: &Connection) -> anyhow::Result<()> {
        ensure!(
            self.service_account.is_some()
                || self.token_file.is_some()
                || !self.is_stated(connection) && Session::load()?.is_some(),
            "say who calls: pass --service-account NAME, or run `keywright login`"
        );
        Ok(())
    }

    /// For a program that the user runs next.
    pub(crate) async fn access(
        &self,
        connection: &Connection,
        lifetime: Duration,
    ) -> anyhow::Result<Access> {
        if !self.is_stated(connection)
            && let Some(session) = Session::load()?
        {
            session.check(self.signer.as_ref())?;
            let Session { signer, ca, token, namespace, .. } = session;
            let namespace = connection.namespace.clone().or(namespace);
            return Ok(Access { url: signer.parse()?, ca, token, namespace });
        }
        self.require_own_caller(connection)?;
        let client = connection.client().await?;
        let (token, home) = self.token(connection, &client, lifetime).await?;
        let (url, ca) = self.address(&client, &home).await?;
        Ok(Access { url, ca: Some(ca), token, namespace: Some(client.default_namespace().into()) })
    }

    /// Whether a flag says who calls, or where.
    fn is_stated(&self, connection: &Connection) -> bool {
        self.service_account.is_some() || self.token_file.is_some() || connection.is_named()
    }

    pub(crate) async fn connect(
        &self,
        connection: &Connection,
        client: &Client,
    ) -> anyhow::Result<Signer> {
        let (token, home) = self.token(connection, client, OWN_TOKEN_LIFETIME).await?;
        let (url, ca) = self.address(client, &home).await?;
        match Tunnel::to(client, &url).await? {
            Some(tunnel) => Signer::through(tunnel, url, &ca, Some(token)),
            None => Signer::direct(url, Some(&ca), Some(token)),
        }
    }

    /// Each pod behind a Service, or else whoever answers at the URL, with its name. Without a
    /// token they still show their public files.
    pub(crate) async fn replicas(
        &self,
        connection: &Connection,
        client: &Client,
    ) -> anyhow::Result<Vec<(String, Signer)>> {
        let (token, home) = self.token(connection, client, OWN_TOKEN_LIFETIME).await.ok().unzip();
        let home = home.as_deref().unwrap_or(client.default_namespace());
        let (url, ca) = self.address(client, home).await?;
        let Some(tunnel) = Tunnel::to(client, &url).await? else {
            let name = url.authority().map(ToString::to_string).unwrap_or_default();
            return Ok(vec![(name, Signer::direct(url, Some(&ca), token)?)]);
        };
        let open =
            |(pod, tunnel)| Ok((pod, Signer::through(tunnel, url.clone(), &ca, token.clone())?));
        tunnel.split().map(open).collect()
    }

    /// With the namespace whose word on the signer's address it may follow. An administrator's
    /// token goes only where the operator's own namespace says.
    async fn token(
        &self,
        connection: &Connection,
        client: &Client,
        lifetime: Duration,
    ) -> anyhow::Result<(Zeroizing<String>, String)> {
        let account = match (&self.token_file, &self.service_account) {
            (Some(path), _) => return Ok((read_token(path)?, client.default_namespace().into())),
            (None, Some(name)) => connection::object(client, name),
            (None, None) => ObjectRef::new(&connection.operator_namespace, names::CLI_ACCOUNT),
        };
        let token = mint(client, &account, lifetime).await.with_context(|| {
            format!(
                "cannot get a token of the ServiceAccount {account}; name one of yours with \
                 --service-account"
            )
        })?;
        Ok((token, account.namespace.to_string()))
    }

    /// The signer's URL and its CA.
    async fn address(&self, client: &Client, namespace: &str) -> anyhow::Result<(Uri, String)> {
        let published = async |file: &str| {
            let map = ObjectRef::new(namespace, names::CA);
            objects::files(client, &map)
                .await?
                .and_then(|mut files| files.remove(file))
                .with_context(|| {
                    format!("the ConfigMap {map} has no {file}; is the operator running?")
                })
        };
        let url: Uri = match &self.signer {
            Some(url) => url.clone(),
            None => published("url").await?.parse()?,
        };
        let ca = match &self.ca {
            Some(path) => read_ca(path)?,
            None => published("ca.crt").await?,
        };
        Ok((url, ca))
    }
}

impl Signer {
    /// Without the API server. With no `ca`, the system's authorities are trusted.
    pub(crate) fn direct(
        url: Uri,
        ca: Option<&str>,
        token: Option<Zeroizing<String>>,
    ) -> anyhow::Result<Self> {
        let mut config = settings(url, ca)?;
        config.proxy_url = connection::proxy::from_environment(&config.cluster_url)?;
        Ok(Self::over(connection::connect_trusting(config, "--ca")?, token))
    }

    fn through(
        tunnel: Tunnel,
        url: Uri,
        ca: &str,
        token: Option<Zeroizing<String>>,
    ) -> anyhow::Result<Self> {
        let client = connection::connect_through(tunnel, settings(url, Some(ca))?, "--ca")?;
        Ok(Self::over(client, token))
    }

    /// It repeats nothing, since most verbs report what one replica says at one moment.
    fn over(client: Client, token: Option<Zeroizing<String>>) -> Self {
        let credential = token.map_or(Credential::None, Credential::Token);
        Self(keywright_client::Client::over(Kube(client), credential).with_retries(0))
    }

    pub(crate) fn key(&self, object: &ObjectRef) -> Key {
        self.0.key(&object.namespace, &object.name)
    }

    pub(crate) fn profile(&self, object: &ObjectRef) -> keywright_client::Profile {
        self.0.profile(&object.namespace, &object.name)
    }

    /// One of a profile's public files, such as `jwks.json`.
    pub(crate) async fn file(&self, profile: &ObjectRef, name: &str) -> anyhow::Result<String> {
        self.exchange(&format!("/{profile}/{name}"), None).await
    }

    /// The public part of a KeyObject's records. `None` if it has no ledger.
    pub(crate) async fn records(
        &self,
        object: &ObjectRef,
    ) -> anyhow::Result<Option<PublicRecords>> {
        let ObjectRef { namespace, name } = object;
        let path = format!("/v1/namespaces/{namespace}/keyobjects/{name}/ledger");
        match self.exchange(&path, None).await {
            Ok(text) => Ok(Some(serde_json::from_str(&text).context("upgrade this program")?)),
            // An older signer has no such route, and says so with another reason.
            Err(error)
                if error.downcast_ref().is_some_and(|it: &Refused| it.reason == "KeyNotFound") =>
            {
                Ok(None)
            }
            Err(error) => {
                Err(error.context(format!("the signer does not give the ledger of {object}")))
            }
        }
    }

    pub(crate) async fn get(&self, path: &str) -> anyhow::Result<String> {
        self.exchange(path, None).await
    }

    /// The text of the reply to a POST, such as of `signingprofiles`, an object and `sign`.
    pub(crate) async fn post(
        &self,
        resource: &str,
        object: &ObjectRef,
        verb: &str,
        body: &impl Serialize,
    ) -> anyhow::Result<String> {
        let ObjectRef { namespace, name } = object;
        self.send(&format!("/v1/namespaces/{namespace}/{resource}/{name}/{verb}"), body).await
    }

    /// The same for any path.
    pub(crate) async fn send(&self, path: &str, body: &impl Serialize) -> anyhow::Result<String> {
        self.exchange(path, Some(&Zeroizing::new(serde_json::to_vec(body)?))).await
    }

    /// A refusal can be had back from the error as a [`Refused`].
    async fn exchange(&self, path: &str, body: Option<&[u8]>) -> anyhow::Result<String> {
        match self.0.call(path, body).await {
            Ok(mut text) => Ok(std::mem::take(&mut text)),
            Err(keywright_client::Error::Refused(refusal)) => Err(refusal.into()),
            Err(error) => Err(error.into()),
        }
    }
}

/// The shortest that the API server gives.
pub(crate) const OWN_TOKEN_LIFETIME: Duration = Duration::seconds(600);

pub(crate) fn read_ca(path: &Path) -> anyhow::Result<String> {
    output::decode(&output::read(path, 1 << 20)?)
}

fn read_token(path: &Path) -> anyhow::Result<Zeroizing<String>> {
    Ok(Zeroizing::new(output::decode(&output::read(path, 64 * 1024)?)?.trim().to_owned()))
}

fn settings(url: Uri, ca: Option<&str>) -> anyhow::Result<Config> {
    ensure!(url.scheme_str() == Some("https"), "the signer's URL {url} must start with https://");
    let mut config = Config::new(url);
    let roots = ca.map(|pem| connection::certificates(pem.as_bytes())).transpose();
    config.root_cert = roots.ok().context("the signer's CA is not a PEM certificate")?;
    Ok(config)
}

async fn mint(
    client: &Client,
    account: &ObjectRef,
    lifetime: Duration,
) -> anyhow::Result<Zeroizing<String>> {
    // For the signer's audit line. Without it, the API server's own log still tells.
    let (reviews, review) = (Api::all(client.clone()), SelfSubjectReview::default());
    let me = api::call(reviews.create(&PostParams::default(), &review)).await.ok();
    let me = me.and_then(|review| review.status?.user_info?.username);
    let claim = me.map(|name| format!("{}{name}", names::CLAIMED_USER));
    let spec = TokenRequestSpec {
        audiences: [names::AUDIENCE.into()].into_iter().chain(claim).collect(),
        expiration_seconds: std::time::Duration::from(lifetime).as_secs().try_into().ok(),
        ..Default::default()
    };
    let request = TokenRequest { spec, ..Default::default() };
    let accounts: Api<ServiceAccount> = Api::namespaced(client.clone(), &account.namespace);
    let reply =
        api::call(accounts.create_token_request(&account.name, &PostParams::default(), &request))
            .await?;
    let token: Option<String> = reply.status.and_then(|status| status.token.into());
    token.map(Zeroizing::new).context("the API server gave no token")
}
