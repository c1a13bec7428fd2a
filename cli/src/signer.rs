//! Reaching the signer with nothing but a kubeconfig, or a login.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::Args;
use http::{Request, Uri, header};
use http_body_util::{BodyExt, Limited};
use k8s_openapi::api::{
    authentication::v1::{TokenRequest, TokenRequestSpec},
    core::v1::ServiceAccount,
};
use keywright_crds::names;
use keywright_keys::{ObjectRef, shortened};
use keywright_store::api;
use kube::{Api, Client, Config, api::PostParams, client::Body};
use serde::Serialize;
use serde_json::Value;
use zeroize::Zeroizing;

use crate::{Connection, accounts::session::Session, connection, objects, output};

#[derive(Args)]
#[command(next_help_heading = "Signer")]
pub(crate) struct Reach {
    /// Call as this ServiceAccount of the namespace [default: keywright-cli, which takes an administrator]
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

pub(crate) struct Signer {
    client: Client,
    /// The path of the API server's proxy, for a signer behind a Service.
    proxy: Option<String>,
    token: Option<Zeroizing<String>>,
}

/// The signer's answer that is not a success.
#[derive(Debug)]
pub(crate) struct Refused {
    pub reason: String,
    detail: String,
}

impl Reach {
    /// The signer, and the object with this name. A login counts unless a flag says who calls.
    pub(crate) async fn open(
        &self,
        connection: &Connection,
        name: &str,
    ) -> anyhow::Result<(Signer, ObjectRef)> {
        let object = |usual: Option<&str>| {
            ObjectRef::new(connection.namespace.as_deref().or(usual).unwrap_or("default"), name)
        };
        let is_stated =
            self.service_account.is_some() || self.token_file.is_some() || connection.is_named();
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

    pub(crate) async fn connect(
        &self,
        connection: &Connection,
        client: &Client,
    ) -> anyhow::Result<Signer> {
        // An administrator's token goes only where the operator's own namespace says.
        let account = match &self.service_account {
            Some(name) => connection::object(client, name),
            None if self.token_file.is_some() => connection::object(client, ""),
            None => ObjectRef::new(&connection.operator_namespace, names::CLI_ACCOUNT),
        };
        let token = match &self.token_file {
            Some(path) => read_token(path)?,
            None => mint(client, &account).await.with_context(|| format!("cannot get a token of the ServiceAccount {account}; name one of yours with --service-account"))?,
        };
        let published = async |file: &str| {
            let map = ObjectRef::new(&account.namespace, names::CA);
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
        check_scheme(&url)?;
        let labels: Vec<&str> = url.host().unwrap_or_default().split('.').collect();
        if let ([service, namespace, "svc", ..], None) =
            (&labels[..], std::env::var_os("KUBERNETES_SERVICE_HOST"))
        {
            let proxy = format!(
                "/api/v1/namespaces/{namespace}/services/https:{service}:{}/proxy",
                url.port_u16().unwrap_or(443)
            );
            return Ok(Signer { client: client.clone(), proxy: Some(proxy), token: Some(token) });
        }
        let pem = match &self.ca {
            Some(path) => read_ca(path)?,
            None => published("ca.crt").await?,
        };
        Signer::direct(url, Some(&pem), Some(token))
    }
}

impl Signer {
    /// Without the API server. With no `ca`, the system's authorities are trusted.
    pub(crate) fn direct(
        url: Uri,
        ca: Option<&str>,
        token: Option<Zeroizing<String>>,
    ) -> anyhow::Result<Self> {
        check_scheme(&url)?;
        let mut config = Config::new(url);
        config.proxy_url = connection::proxy::from_environment(&config.cluster_url)?;
        let roots = ca.map(|pem| connection::certificates(pem.as_bytes())).transpose();
        config.root_cert = roots.ok().context("the signer's CA is not a PEM certificate")?;
        Ok(Self { client: connection::connect_trusting(config, "--ca")?, proxy: None, token })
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
        let path = format!("{}{path}", self.proxy.as_deref().unwrap_or_default());
        let request = Request::post(path).header(header::CONTENT_TYPE, "application/json");
        let request = match (&self.token, &self.proxy) {
            (Some(token), Some(_)) => request.header(names::TOKEN_HEADER, token.as_str()),
            (Some(token), None) => {
                request.header(header::AUTHORIZATION, format!("Bearer {}", **token))
            }
            (None, _) => request,
        };
        let exchange = async {
            let sent = self.client.send(request.body(Body::from(serde_json::to_vec(body)?))?).await;
            let (head, body) = sent
                .map_err(|error| {
                    anyhow::anyhow!("cannot reach the signer: {}", api::root_cause(&error))
                })?
                .into_parts();
            let bytes = Limited::new(body, 32 << 20)
                .collect()
                .await
                .map_err(|error| anyhow::anyhow!("the signer's reply was cut short: {error}"))?
                .to_bytes();
            anyhow::Ok((head.status, String::from_utf8_lossy(&bytes).into_owned()))
        };
        let (status, text) = tokio::time::timeout(Duration::from_secs(60), exchange)
            .await
            .context("the signer did not answer in a minute")??;
        if status.is_success() {
            return Ok(text);
        }
        let problem: Value = serde_json::from_str(&text).unwrap_or_default();
        let detail = problem["detail"]
            .as_str()
            .or(problem["message"].as_str())
            .map_or_else(|| shortened(&text, 300), str::to_owned);
        let is_proxy_denied = status == 403 && detail.contains("services/proxy");
        let detail = if is_proxy_denied {
            format!("{detail}; ask to be added to the chart's rbac.cliUsers, or pass --signer")
        } else {
            detail
        };
        Err(Refused {
            reason: problem["reason"].as_str().unwrap_or(status.as_str()).to_owned(),
            detail,
        }
        .into())
    }
}

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.reason, self.detail)
    }
}

impl std::error::Error for Refused {}

pub(crate) fn read_ca(path: &Path) -> anyhow::Result<String> {
    output::decode(&output::read(path, 1 << 20)?)
}

fn read_token(path: &Path) -> anyhow::Result<Zeroizing<String>> {
    Ok(Zeroizing::new(output::decode(&output::read(path, 64 * 1024)?)?.trim().to_owned()))
}

fn check_scheme(url: &Uri) -> anyhow::Result<()> {
    ensure!(url.scheme_str() == Some("https"), "the signer's URL {url} must start with https://");
    Ok(())
}

async fn mint(client: &Client, account: &ObjectRef) -> anyhow::Result<Zeroizing<String>> {
    let spec = TokenRequestSpec {
        audiences: vec![names::AUDIENCE.into()],
        expiration_seconds: Some(600),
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
