//! Which proxy to use, by the rules of Go's HTTP client, and so of kubectl.

use std::net::IpAddr;

use anyhow::Context;
use http::Uri;
use ipnet::IpNet;

/// The proxy that `HTTPS_PROXY` or `HTTP_PROXY`, and `NO_PROXY`, give for a server.
pub(crate) fn from_environment(server: &Uri) -> anyhow::Result<Option<Uri>> {
    let variable = |name: &str| {
        let spellings = [name.to_owned(), name.to_ascii_lowercase()];
        spellings.iter().filter_map(|name| std::env::var(name).ok()).find(|text| !text.is_empty())
    };
    let name = if server.scheme_str() == Some("http") { "HTTP_PROXY" } else { "HTTPS_PROXY" };
    let proxy =
        variable(name).filter(|_| !is_direct(server, &variable("NO_PROXY").unwrap_or_default()));
    proxy.map(|url| parse(&url, name)).transpose()
}

/// The error leaves the URL out, since it may hold a password.
pub(super) fn parse(text: &str, setting: &str) -> anyhow::Result<Uri> {
    let text = text.trim();
    let url = if text.contains("://") { text.into() } else { format!("http://{text}") };
    let is_known =
        |url: &Uri| matches!(url.scheme_str(), Some("http" | "https" | "socks5" | "socks5h"));
    url.parse().ok().filter(is_known).with_context(|| {
        format!("{setting} is not a proxy's URL; write http://host:port, or https:// or socks5://")
    })
}

fn is_direct(server: &Uri, no_proxy: &str) -> bool {
    let host = server.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
    let address = host.parse::<IpAddr>().ok();
    let port =
        server.port_u16().unwrap_or(if server.scheme_str() == Some("http") { 80 } else { 443 });
    let covers = |entry: &str| {
        if let Ok(range) = entry.parse().or_else(|_| entry.parse::<IpAddr>().map(IpNet::from)) {
            return address.is_some_and(|address| range.contains(&address));
        }
        let name = match entry.rsplit_once(':') {
            Some((name, only)) if only.parse() == Ok(port) => name.trim_matches(['[', ']']),
            _ => entry,
        };
        match (address, name.strip_prefix("*.").or(name.strip_prefix('.'))) {
            (Some(address), _) => name.parse() == Ok(address),
            (None, Some(parent)) => host.ends_with(&format!(".{parent}")),
            (None, None) => {
                !name.is_empty() && (host == name || host.ends_with(&format!(".{name}")))
            }
        }
    };
    host == "localhost"
        || address.is_some_and(|address| address.is_loopback())
        || no_proxy.to_ascii_lowercase().split(',').map(str::trim).any(|it| it == "*" || covers(it))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_is_read_as_go_reads_it() {
        for (server, no_proxy, direct) in [
            ("https://api.corp.test", "", false),
            ("https://api.corp.test", "*", true),
            ("https://10.1.2.3", "localhost, *", true),
            ("https://localhost:6443", "", true),
            ("https://[::1]:6443", "", true),
            ("https://127.0.0.2", "", true),
            ("https://api.corp.test", "CORP.test,", true),
            ("https://api.corp.test", ",<local>, .corp.test", true),
            ("https://api.corp.test", "*.corp.test", true),
            ("https://corp.test", ".corp.test", false),
            ("https://notcorp.test", "corp.test", false),
            ("https://api.corp.test.", ",", false),
            ("https://api.corp.test", "corp.test:443", true),
            ("https://api.corp.test:6443", "corp.test:443", false),
            ("https://10.1.2.3:6443", "10.0.0.0/8", true),
            ("https://11.1.2.3:6443", "10.0.0.0/8", false),
            ("https://10.1.2.3:6443", "10.1.2.3:6443", true),
            ("https://10.1.2.3:6443", "2.3", false),
            ("https://[fd00::5]:6443", "fd00::/8", true),
            ("https://[fd00::5]:6443", "fd00:0::5", true),
            ("https://[fd00::5]:6443", "[fd00::5]:6443", true),
        ] {
            assert_eq!(
                is_direct(&server.parse().unwrap(), no_proxy),
                direct,
                "{server} {no_proxy}"
            );
        }
    }
}
