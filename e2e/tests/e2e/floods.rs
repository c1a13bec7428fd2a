//! Callers who mean no good, beside one who does.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use serde_json::json;

use crate::lab::*;

#[test]
fn made_up_tokens_and_slow_clients_starve_nobody() {
    let lab = Lab::with_signer(&["--max-connections=16"]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let (app, signer) = (team.workload(), lab.signer());
    let reviews = || {
        let writes = lab.cluster.writes().unwrap();
        writes.iter().filter(|write| write["objectRef"]["resource"] == "tokenreviews").count()
    };
    let status = |header: &str, number: usize| {
        let claims = base64url(json!({"aud": "keywright", "jti": number}).to_string());
        let token = format!("{header}.{claims}.{}", app.token.rsplit('.').next().unwrap());
        signer.api.with_token(&token).get("/v1/random").unwrap().status
    };

    let genuine_header = app.token.split('.').next().unwrap();
    assert!((0..200).all(|number| status(genuine_header, number) == 401));
    assert_eq!(reviews(), 0);

    let foreign_header = base64url(r#"{"alg":"RS256","kid":"elsewhere"}"#);
    let number = AtomicUsize::new(0);
    let is_limited = || status(&foreign_header, number.fetch_add(1, Relaxed)) == 429;
    // One caller that waits for each review may stay under the rate.
    eventually!(thread::scope(|scope| {
        let callers = [(); 8].map(|()| scope.spawn(|| (0..20).any(|_| is_limited())));
        callers.map(|caller| caller.join().unwrap()).contains(&true)
    }));
    assert!(reviews() > 0, "another issuer's tokens are for the API server to judge");
    assert_eq!(signer.api.with_token(&app.token).get("/v1/random").unwrap().status, 200);

    // Each has had an answer, so no deadline would end it for two minutes.
    let address = signer.public_url.trim_start_matches("http://");
    let dawdle = |_| {
        let mut client = TcpStream::connect(address).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        client.write_all(b"GET / HTTP/1.1\r\nhost: a\r\n\r\nGET / HTTP/1.1\r\n").unwrap();
        client.read_exact(&mut [0; 12]).unwrap();
        client
    };
    let mut slow: Vec<TcpStream> = (0..64).map(dawdle).collect();
    app.sign("api");
    let public = keywright_e2e::Http::new(&signer.public_url, None).unwrap();
    assert_eq!(public.get("/team/api/jwks.json").unwrap().status, 200);
    for client in &mut slow[..48] {
        client.read_to_end(&mut Vec::new()).expect("its seat was not taken");
    }
}
