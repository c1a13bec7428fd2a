//! Reads kubeconfigs by kubectl's rules, where those differ from kube's own.

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::quoted;
use kube::{
    Config,
    config::{AuthInfo, Cluster, Kubeconfig, KubeconfigError},
};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use secrecy::{ExposeSecret, SecretString};
use zeroize::Zeroizing;

use super::proxy;

/// The settings of a context. `None` if no file, and no flag, chooses one.
pub(super) fn load(file: Option<&Path>, context: Option<&str>) -> anyhow::Result<Option<Config>> {
    let all = merged(file)?;
    let Some(name) = context.filter(|name| !name.is_empty()).or(all.current_context.as_deref())
    else {
        return Ok(None);
    };
    let context = all.contexts.iter().find(|named| named.name == name);
    let context = context.and_then(|named| named.context.as_ref()).with_context(|| {
        format!("the kubeconfig has no context {}; see: kubectl config get-contexts", quoted(name))
    })?;
    let cluster = all.clusters.iter().find(|named| named.name == context.cluster);
    let cluster = cluster.and_then(|named| named.cluster.clone()).with_context(|| {
        let cluster = quoted(&context.cluster);
        format!("the kubeconfig has no cluster {cluster}, which the context {} names", quoted(name))
    })?;
    let user = all.auth_infos.iter().find(|named| Some(&named.name) == context.user.as_ref());
    let user = user.and_then(|named| named.auth_info.clone()).unwrap_or_default();
    let mut config = settings(cluster, user)
        .with_context(|| format!("the kubeconfig's context {} cannot be used", quoted(name)))?;
    if let Some(namespace) = context.namespace.clone().filter(|name| !name.is_empty()) {
        config.default_namespace = namespace;
    }
    Ok(Some(config))
}

/// The bytes of a setting that comes as base64 or as a file.
pub(super) fn contents(
    field: &str,
    data: Option<&str>,
    file: Option<&str>,
) -> anyhow::Result<Option<Zeroizing<Vec<u8>>>> {
    let bytes = match (data.filter(|data| !data.is_empty()), file) {
        (Some(data), _) => STANDARD
            .decode(Zeroizing::new(data.split_whitespace().collect::<String>()))
            .ok()
            .with_context(|| format!("{field}-data is not base64"))?,
        // A blank path has had the kubeconfig's folder put before it.
        (None, Some(file)) if !file.is_empty() && !file.ends_with('/') => {
            std::fs::read(file).with_context(|| format!("cannot read {field} {}", quoted(file)))?
        }
        (None, _) => return Ok(None),
    };
    Ok(Some(bytes.into()))
}

/// The first file to set a value wins. Only a file that the flag names has to exist.
fn merged(named: Option<&Path>) -> anyhow::Result<Kubeconfig> {
    let listed = std::env::var_os("KUBECONFIG").filter(|list| !list.is_empty());
    let files: Vec<PathBuf> = match (named, listed) {
        (Some(file), _) => vec![file.into()],
        (None, Some(list)) => std::env::split_paths(&list).collect(),
        (None, None) => std::env::home_dir().iter().map(|home| home.join(".kube/config")).collect(),
    };
    let mut all = Kubeconfig::default();
    for file in files {
        let mut next = match Kubeconfig::read_from(&file) {
            Ok(next) => next,
            Err(KubeconfigError::ReadConfig(error, _)) => match error.kind() {
                ErrorKind::NotFound if named.is_none() => continue,
                _ => bail!("cannot read the kubeconfig {}: {error}", file.display()),
            },
            // The parser quotes the lines around the fault, which may hold a token.
            Err(_) => bail!(
                "{} is not a kubeconfig; to see why, run: kubectl config view",
                file.display()
            ),
        };
        next.current_context.take_if(|name| name.is_empty());
        (next.kind, next.api_version) = (None, None);
        all = all.merge(next)?;
    }
    Ok(all)
}

fn settings(mut cluster: Cluster, mut user: AuthInfo) -> anyhow::Result<Config> {
    let texts = [&mut cluster.server, &mut cluster.proxy_url, &mut cluster.tls_server_name];
    for text in texts.into_iter().chain([&mut user.username, &mut user.impersonate]) {
        text.take_if(|text| text.is_empty());
    }
    let server = cluster.server.as_deref().context("its cluster has no server")?;
    let url = if server.contains("://") { server.into() } else { format!("https://{server}") };
    let mut config = Config::new(url.parse().context("its cluster's server is not a URL")?);
    config.proxy_url = match &cluster.proxy_url {
        Some(url) => Some(proxy::parse(url, "proxy-url")?),
        None => proxy::from_environment(&config.cluster_url)?,
    };
    config.accept_invalid_certs = cluster.insecure_skip_tls_verify.unwrap_or_default();
    config.tls_server_name.clone_from(&cluster.tls_server_name);

    let (data, file) =
        (cluster.certificate_authority_data.take(), cluster.certificate_authority.take());
    if let Some(pem) = contents("certificate-authority", data.as_deref(), file.as_deref())? {
        config.root_cert = Some(certificates(&pem).context("certificate-authority")?);
        cluster.certificate_authority_data = Some(STANDARD.encode(&pem));
    }
    if let Some(exec) = user.exec.as_mut().filter(|exec| exec.provide_cluster_info) {
        exec.cluster = Some((&cluster).try_into()?);
    }
    choose_token(&mut user)?;
    config.auth_info = user;
    Ok(config)
}

/// The DER of each certificate in a PEM file.
pub(crate) fn certificates(pem: &[u8]) -> anyhow::Result<Vec<Vec<u8>>> {
    let all: Vec<_> =
        CertificateDer::pem_slice_iter(pem).flatten().map(|der| der.to_vec()).collect();
    Some(all).filter(|all| !all.is_empty()).context("it holds no PEM certificate")
}

/// A token file wins over a token, and the line break that ends it is not part of the token.
fn choose_token(user: &mut AuthInfo) -> anyhow::Result<()> {
    user.token.take_if(|token| token.expose_secret().is_empty());
    let text = match contents("tokenFile", None, user.token_file.as_deref()) {
        // Left to kube, which reads it again as it is renewed.
        Ok(Some(bytes)) if bytes.trim_ascii().len() == bytes.len() => {
            user.token = None;
            return Ok(());
        }
        Ok(Some(bytes)) => Some(SecretString::from(String::from_utf8_lossy(&bytes).as_ref())),
        Err(error) if user.token.is_none() => return Err(error),
        Ok(None) | Err(_) => user.token.take(),
    };
    user.token_file = None;
    user.token = text.map(|text| text.expose_secret().trim().into());
    let fits = |token: &SecretString| http::HeaderValue::from_str(token.expose_secret()).is_ok();
    anyhow::ensure!(
        user.token.iter().all(fits),
        "its token has a line break or a control character"
    );
    Ok(())
}
