use keywright_keys::Backend;

use crate::suite::Subject;

async fn conforms(backend: Backend) {
    Subject::new(backend, keywright_providers::connect(backend).unwrap()).conforms().await;
}

#[tokio::test]
async fn software_conforms() {
    conforms(Backend::Software).await;
}

#[tokio::test]
async fn pkcs8_conforms() {
    conforms(Backend::Pkcs8).await;
}

#[tokio::test]
async fn aes_conforms() {
    conforms(Backend::Aes).await;
}
