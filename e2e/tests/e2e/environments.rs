//! Other people's kubeconfigs and networks. kubectl is the judge: where it works, so must the CLI.

use std::{fs, net::TcpStream, process::Command};

use keywright_e2e::{Http, Process, free_port, output};
use serde_json::{Value, json};

use crate::lab::*;

/// A shell with nothing set but `PATH`, and these variables.
struct Shell<'a>(&'a Lab, Vec<(&'a str, String)>);

impl Shell<'_> {
    fn run(&self, program: &Command, arguments: &[&str]) -> anyhow::Result<String> {
        let mut command = Command::new(program.get_program());
        command.env_clear().env("PATH", "/usr/bin:/bin").env("HOME", self.0.folder.path());
        output(command.envs(self.1.clone()).current_dir(self.0.folder.path()).args(arguments), "")
    }

    /// What kubectl and the CLI each say of the KeyObject `api`.
    fn both(&self) -> [anyhow::Result<String>; 2] {
        let cluster = &self.0.cluster;
        [
            self.run(&cluster.kubectl(), &["get", "keyobject", "api"]),
            self.run(&cluster.keywright().unwrap(), &["status", "api"]),
        ]
    }

    #[track_caller]
    fn works(&self) {
        for said in self.both() {
            assert_has(said.unwrap_or_else(|error| panic!("{:?}: {error}", self.1)), "api");
        }
    }

    /// The CLI's words, where kubectl fails too.
    #[track_caller]
    fn fails(&self) -> String {
        let [_, ours] = self.both().map(|said| said.unwrap_err().to_string());
        ours
    }
}

/// Writes the administrator's kubeconfig, with these fields of its cluster and its user replaced.
fn shell<'a>(
    lab: &'a Lab,
    cluster: Value,
    user: Value,
    variables: &[(&'a str, &str)],
) -> Shell<'a> {
    let mut config: Value =
        serde_json::from_slice(&fs::read(&lab.cluster.kubeconfig).unwrap()).unwrap();
    for (kind, fields) in [("cluster", cluster), ("user", user)] {
        let known = config[format!("{kind}s")][0][kind].as_object_mut().unwrap();
        known.extend(fields.as_object().unwrap().clone());
    }
    config["contexts"][0]["context"]["namespace"] = json!("");
    fs::write(lab.folder.path().join("good"), config.to_string()).unwrap();
    let variables = [("KUBECONFIG", "good")].iter().chain(variables);
    Shell(lab, variables.map(|(name, value)| (*name, value.to_string())).collect())
}

fn administrator(lab: &Lab) -> (String, String) {
    let config: Value =
        serde_json::from_slice(&fs::read(&lab.cluster.kubeconfig).unwrap()).unwrap();
    (text(&config["clusters"][0]["cluster"]["server"]), text(&config["users"][0]["user"]["token"]))
}

#[test]
fn kubeconfigs_are_read_as_kubectl_reads_them() {
    let lab = Lab::without_operator();
    lab.namespace("default").apply(&key_object("api", ES256));
    let (_, token) = administrator(&lab);
    let credential =
        json!({"apiVersion": EXEC, "kind": "ExecCredential", "status": {"token": token}});
    lab.shell(&format!(
        r#"printf 'apiVersion: v1\nkind: Config\ncurrent-context: ""\nclusters: null\n' >blank
        : >empty
        echo {token} >token
        printf 'users:\n- name: a\n  user: {{token: {token}\n' >broken"#
    ));
    for list in ["good:/missing", "/missing:good", "blank:good", "empty::good:good"] {
        shell(&lab, json!({}), json!({}), &[("KUBECONFIG", list)]).works();
    }
    let exec = |command: &str, arguments: Value| {
        let exec = json!({"apiVersion": EXEC, "command": command, "args": arguments, "interactiveMode": "Never", "installHint": "Get it from the wiki."});
        json!({"token": "", "exec": exec})
    };
    for (cluster, user) in [
        (
            json!({"certificate-authority-data": "", "proxy-url": "", "tls-server-name": ""}),
            json!({"as": "", "client-key": ""}),
        ),
        (json!({}), json!({"token": "outdated", "tokenFile": "token"})),
        (json!({}), exec("echo", json!([credential.to_string()]))),
    ] {
        shell(&lab, cluster, user, &[]).works();
    }

    let missing = shell(&lab, json!({}), exec("corp-login", json!([])), &[]).fails();
    assert_has(&missing, "corp-login");
    assert_has(&missing, "Get it from the wiki.");
    let failing = exec("sh", json!(["-c", format!("echo {token}; echo log in first >&2; exit 3")]));
    for (user, list, words) in [
        (failing, "good", "log in first"),
        (json!({"token": format!("{token}\nmore")}), "good", "line break"),
        (json!({}), "broken:good", "broken is not a kubeconfig"),
    ] {
        let said = shell(&lab, json!({}), user, &[("KUBECONFIG", list)]).fails();
        assert_has(&said, words);
        assert!(!said.contains(&token), "{said}");
    }
}

#[test]
fn proxies_are_used_where_kubectl_uses_them() {
    let lab = Lab::without_operator();
    lab.namespace("default").apply(&key_object("api", ES256));
    let [http, socks] = [free_port(), free_port()];
    let settings =
        format!("Port {http}\nListen 127.0.0.1\nBasicAuth me secret\nLogLevel Connect\n");
    fs::write(lab.folder.path().join("proxy.conf"), settings).unwrap();
    let start = |line: String, port: u16| {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("exec {line}")]).current_dir(lab.folder.path());
        let mut process =
            Process::start(&mut command, lab.folder.path(), &port.to_string()).unwrap();
        process.wait_until(|| Ok(TcpStream::connect(("127.0.0.1", port)).map(drop)?)).unwrap();
        process
    };
    let tinyproxy = start("tinyproxy -d -c proxy.conf".into(), http);
    let _microsocks = start(format!("microsocks -i 127.0.0.1 -p {socks} -u me -P s@cret"), socks);
    let (proxy, dead) = (format!("me:secret@127.0.0.1:{http}"), "http://127.0.0.1:1");

    // 0.0.0.0 leads to this machine too, and does not count as loopback, which is never proxied.
    let url = administrator(&lab).0.replace("127.0.0.1", "0.0.0.0");
    let far = json!({"server": url, "tls-server-name": "localhost"});
    shell(&lab, json!({}), json!({}), &[("HTTPS_PROXY", dead)]).works();
    for no_proxy in ["*", "0.0.0.0,", "corp.test, 0.0.0.0/8"] {
        shell(&lab, far.clone(), json!({}), &[("HTTPS_PROXY", dead), ("NO_PROXY", no_proxy)])
            .works();
    }
    assert_has(
        shell(&lab, far.clone(), json!({}), &[("HTTPS_PROXY", dead)]).fails(),
        "proxy 127.0.0.1",
    );
    shell(&lab, far, json!({}), &[("https_proxy", &proxy)]).works();

    // The kubeconfig's own proxy is used whatever the variables say.
    for url in [format!("http://{proxy}"), format!("socks5://me:s%40cret@127.0.0.1:{socks}")] {
        shell(&lab, json!({"proxy-url": url}), json!({}), &[("HTTPS_PROXY", dead)]).works();
        let wrong = json!({"proxy-url": url.replace("cret", "ssion")});
        assert!(!shell(&lab, wrong, json!({}), &[("NO_PROXY", "*")]).fails().contains("ssion@"));
    }

    // The operator and the signer go the same way.
    shell(&lab, json!({"proxy-url": format!("http://{proxy}")}), json!({}), &[]);
    let tunnels = || tinyproxy.log().matches("CONNECT 127.0.0.1:").count();
    let mut processes = Vec::new();
    for (verb, listeners) in
        [("operator", &["--webhook-listen"][..]), ("signer", &["--listen", "--public-listen"])]
    {
        let (before, health) = (tunnels(), format!("127.0.0.1:{}", free_port()));
        let mut command = lab.cluster.keywright().unwrap();
        command.current_dir(lab.folder.path()).args([
            verb,
            "--kubeconfig=good",
            "--health-listen",
            &health,
        ]);
        command.args(listeners.iter().map(|flag| format!("{flag}=127.0.0.1:0")));
        let mut process = Process::start(&mut command, lab.folder.path(), verb).unwrap();
        let health = Http::new(&format!("http://{health}"), None).unwrap();
        process.wait_until(|| health.get("/readyz")?.ok().map(drop)).unwrap();
        eventually!(tunnels() > before);
        processes.push(process);
    }
}

#[test]
fn certificates_that_openssl_makes_by_default_work_as_with_kubectl() {
    let folder = tempfile::tempdir().unwrap();
    let script = "new() { name=$1; shift; openssl req -newkey rsa:2048 -nodes -keyout $name.key -out $name.crt \"$@\"; }
        new server -x509 -subj /CN=own -addext subjectAltName=DNS:own.test
        new twin -x509 -subj /CN=own -addext subjectAltName=DNS:own.test
        new users -x509 -subj /CN=users
        new me -subj /O=system:masters/CN=me
        openssl x509 -req -in me.crt -CA users.crt -CAkey users.key -out me.crt";
    output(Command::new("sh").args(["-ec", script]).current_dir(&folder), "").unwrap();
    let file = |name: &str| folder.path().join(name).display().to_string();
    let lab = Lab::on_own_cluster(&[
        &format!(
            "--tls-sni-cert-key={},{}:own.test,other.test",
            file("server.crt"),
            file("server.key")
        ),
        &format!("--client-ca-file={}", file("users.crt")),
    ]);
    lab.namespace("default").apply(&key_object("api", ES256));
    let me =
        json!({"token": "", "client-certificate": file("me.crt"), "client-key": file("me.key")});
    let trusting = |ca: &str, name: &str| {
        shell(
            &lab,
            json!({"certificate-authority": file(ca), "tls-server-name": name}),
            me.clone(),
            &[],
        )
    };
    trusting("server.crt", "own.test").works();
    assert_has(trusting("twin.crt", "own.test").fails(), "certificate-authority");
    assert_has(trusting("server.crt", "other.test").fails(), "subjectAltName");
}

/// In a network namespace, where the wildcard address is safe and the sysctl is ours to set.
#[test]
fn the_charts_wildcard_address_serves_both_families() {
    let script = r#"ip link set lo up
        echo 1 >/proc/sys/net/ipv6/bindv6only
        echo '{clusters: [{name: a, cluster: {server: "https://[::1]:1"}}], contexts: [{name: a, context: {cluster: a}}], current-context: a}' >config
        "$0" signer --kubeconfig config --listen '[::]:8443' & trap "kill $!" EXIT
        for host in 127.0.0.1 ::1; do
          python3 - "$host" <<'END'
import socket, sys, time
for _ in range(600):
    try:
        print(socket.create_connection((sys.argv[1], 8443)).getpeername()[0])
        break
    except ConnectionRefusedError:
        time.sleep(0.05)
END
        done"#;
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("unshare");
    command
        .args(["--net", "--map-root-user", "sh", "-ec", script])
        .arg(keywright_e2e::binary().unwrap());
    assert_eq!(output(command.current_dir(&folder), "").unwrap(), "127.0.0.1\n::1\n");
}

const EXEC: &str = "client.authentication.k8s.io/v1";
