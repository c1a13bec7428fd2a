//! What a pod is given to prove who it is.

use std::{fs::File, io::Read};

use keywright_keys::{Problem, Reason, quoted};
use zeroize::Zeroizing;

/// A ServiceAccount token. It is read for each login, since the kubelet replaces it.
///
/// Whatever is not a JWT is refused, so that a KeyProvider cannot have other files sent out.
pub(crate) fn token(path: &str) -> Result<Zeroizing<String>, Problem> {
    let mut text = Zeroizing::new(String::with_capacity(MAX_TOKEN + 1));
    // Opening a pipe would block.
    if std::path::Path::new(path).is_file() {
        let _ =
            File::open(path).map(|file| file.take(MAX_TOKEN as u64 + 1).read_to_string(&mut text));
    }
    let token = text.trim();
    let is_jwt = text.len() <= MAX_TOKEN
        && token.split('.').count() == 3
        && token.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    is_jwt.then(|| Zeroizing::new(token.to_owned())).ok_or_else(|| {
        let message = format!(
            "the file {} holds no ServiceAccount token, or over 64 KiB; mount one there",
            quoted(path)
        );
        Problem::new(Reason::CredentialsNotFound, message)
    })
}

/// A setting, or else the variable that the platform's webhook puts into the pod.
pub(crate) fn setting(
    stated: &Option<String>,
    field: &str,
    variable: &str,
) -> Result<String, Problem> {
    stated.clone().or_else(|| std::env::var(variable).ok()).ok_or_else(|| {
        let message =
            format!("the pod has no {variable}; set up workload identity for it, or give {field}");
        Problem::new(Reason::CredentialsNotFound, message)
    })
}

const MAX_TOKEN: usize = 64 * 1024;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_file_is_never_cut_short() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for length in [MAX_TOKEN, MAX_TOKEN + 1] {
            std::fs::write(&file, "a.b.".to_owned() + &"c".repeat(length - 4)).unwrap();
            assert_eq!(token(file.path().to_str().unwrap()).is_ok(), length == MAX_TOKEN);
        }
    }
}
