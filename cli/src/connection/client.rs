//! A client from its settings. kube's own builder has no place for our certificate check, and
//! refuses client certificates that kubectl takes.

use std::{io::ErrorKind, sync::Arc};

use anyhow::{Context, anyhow};
use base64::{Engine, engine::general_purpose::STANDARD};
use http::{HeaderValue, Uri};
use hyper::rt::{Read, Write};
use hyper_rustls::{FixedServerNameResolver, HttpsConnectorBuilder};
use hyper_timeout::TimeoutConnector;
use hyper_util::{
    client::legacy::{
        Builder,
        connect::{
            Connection, HttpConnector,
            proxy::{SocksV5, Tunnel},
        },
    },
    rt::{TokioExecutor, TokioTimer},
};
use keywright_keys::quoted;
use keywright_store::api::root_cause;
use kube::{
    Client, Config,
    client::{AuthError, Body, ConfigExt},
};
use rustls::{
    ClientConfig,
    crypto::aws_lc_rs::{default_provider, sign::any_supported_type},
    pki_types::{PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use secrecy::ExposeSecret;
use tower::{BoxError, Service, ServiceBuilder};

use super::kubeconfig::{certificates, contents};

/// A client that tries each call once. Its caller knows whether another try is safe.
pub fn connect(config: Config) -> anyhow::Result<Client> {
    connect_trusting(config, "the kubeconfig's certificate-authority")
}

/// `setting` is where the user names the server's authority.
pub(crate) fn connect_trusting(
    mut config: Config,
    setting: &'static str,
) -> anyhow::Result<Client> {
    let tls = tls(&mut config)?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    let Some(url) = config.proxy_url.clone() else { return over(tcp, tls, config, setting) };

    let login = login(&url);
    let is_socks = url.scheme_str().is_some_and(|scheme| scheme.starts_with("socks"));
    if is_socks {
        let (host, port) = (url.host().unwrap_or_default(), url.port_u16().unwrap_or(1080));
        let mut socks = SocksV5::new(format!("socks5://{host}:{port}").parse()?, tcp);
        if let Some((user, password)) = login {
            socks = socks.with_auth(user, password);
        }
        return over(socks, tls, config, setting);
    }
    let to_proxy = HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http();
    let mut tunnel = Tunnel::new(url, to_proxy.enable_http1().wrap_connector(tcp));
    if let Some((user, password)) = login {
        let basic = format!("Basic {}", STANDARD.encode(format!("{user}:{password}")));
        tunnel = tunnel.with_auth(HeaderValue::from_str(&basic)?);
    }
    over(tunnel, tls, config, setting)
}

/// The same over connections that `connector` makes.
pub(crate) fn connect_through<C>(
    connector: C,
    mut config: Config,
    setting: &'static str,
) -> anyhow::Result<Client>
where
    C: Service<Uri, Error = BoxError> + Clone + Send + Sync + 'static,
    C::Response: Connection + Read + Write + Send + Unpin + 'static,
    C::Future: Send + 'static,
{
    over(connector, tls(&mut config)?, config, setting)
}

fn tls(config: &mut Config) -> anyhow::Result<ClientConfig> {
    // It fails only if there is one already.
    let _ = default_provider().install_default();
    let user = &mut config.auth_info;
    let (data, file) = (user.client_certificate_data.take(), user.client_certificate.take());
    let chain = contents("client-certificate", data.as_deref(), file.as_deref())?;
    let (data, file) = (user.client_key_data.take(), user.client_key.take());
    let key = contents("client-key", data.as_ref().map(|it| it.expose_secret()), file.as_deref())?;

    let mut tls = config.rustls_client_config()?;
    if let Some(chain) = chain {
        let chain = certificates(&chain).context("client-certificate")?;
        let key = key.and_then(|pem| PrivateKeyDer::from_pem_slice(&pem).ok());
        let key = key.and_then(|key| any_supported_type(&key).ok());
        let key = key.context("client-key holds no PEM key that can be read")?;
        // Not parsed here: rustls cannot read X.509 version 1, which `openssl x509 -req` makes.
        let identity = CertifiedKey::new(chain.into_iter().map(Into::into).collect(), key);
        tls.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
    }
    // A pod's authority is a file, which kube reads again when it changes.
    let is_fixed = config.root_cert_file.is_none() && !config.accept_invalid_certs;
    if let Some(bundle) = config.root_cert.clone().filter(|_| is_fixed) {
        let bundle = bundle.into_iter().map(Into::into).collect();
        tls.dangerous().set_certificate_verifier(keywright_providers::bundle_verifier(bundle)?);
    }
    Ok(tls)
}

fn over<C>(
    connector: C,
    tls: ClientConfig,
    config: Config,
    setting: &'static str,
) -> anyhow::Result<Client>
where
    C: Service<Uri> + Clone + Send + Sync + 'static,
    C::Response: Connection + Read + Write + Send + Unpin + 'static,
    C::Future: Send + 'static,
    C::Error: Into<BoxError>,
{
    let mut https = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    if let Some(name) = config.tls_server_name.clone() {
        let name = name.try_into().context("tls-server-name is not a host name")?;
        https = https.with_server_name_resolver(FixedServerNameResolver::new(name));
    }
    let mut connector = TimeoutConnector::new(https.enable_http1().wrap_connector(connector));
    connector.set_connect_timeout(config.connect_timeout);
    connector.set_read_timeout(config.read_timeout);
    connector.set_write_timeout(config.write_timeout);
    let http = Builder::new(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        // A connection keeps its buffer, which one large reply would grow to 400 KiB.
        .http1_max_buf_size(64 * 1024)
        .build::<_, Body>(connector);

    let proxy = config.proxy_url.as_ref().and_then(|url| url.host().map(str::to_owned));
    let explain = move |error: hyper_util::client::legacy::Error| -> BoxError {
        match (keywright_providers::certificate_advice(&error, setting), &proxy) {
            (Some(advice), _) => advice.into(),
            (None, Some(proxy)) if error.is_connect() => {
                format!("{} (through the proxy {proxy})", root_cause(&error)).into()
            }
            (None, _) => error.into(),
        }
    };
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer().map_err(|error| login_failure(error, &config))?)
        .layer(config.extra_headers_layer()?)
        .map_err(explain)
        .service(http);
    Ok(Client::new(service, config.default_namespace))
}

/// The user and the password in a proxy's URL.
fn login(url: &Uri) -> Option<(String, String)> {
    let (login, _) = url.authority()?.as_str().rsplit_once('@')?;
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let decoded =
        |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decoded(user), decoded(password)))
}

/// kube's words lack the plugin's name, and quote what it printed, which may be a token.
fn login_failure(error: kube::Error, config: &Config) -> anyhow::Error {
    let (kube::Error::Auth(cause), Some(exec)) = (&error, &config.auth_info.exec) else {
        return error.into();
    };
    let plugin =
        format!("the kubeconfig's exec plugin {}", quoted(exec.command.as_deref().unwrap_or("")));
    match cause {
        AuthError::AuthExecStart(why) if why.kind() == ErrorKind::NotFound => {
            let hint = exec.install_hint.as_deref().unwrap_or("Install it, or put it on PATH.");
            anyhow!("{plugin} is not installed.\n{}", hint.trim())
        }
        AuthError::AuthExecStart(why) => anyhow!("{plugin} cannot be started: {why}"),
        AuthError::AuthExecRun { out, .. } => {
            anyhow!(
                "{plugin} failed ({}) {}",
                out.status,
                String::from_utf8_lossy(&out.stderr).trim()
            )
        }
        AuthError::AuthExecParse(_) => {
            anyhow!("{plugin} printed something else than an ExecCredential")
        }
        _ => anyhow!("{plugin} gave no credentials: {cause}"),
    }
}
