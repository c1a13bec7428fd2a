//! Sets a shell up for a cluster: for `make up`, and for the tests of the manual's commands.

use std::{fs, os::unix::fs::symlink, path::Path};

use crate::{Cluster, Signer, binary};

impl Cluster {
    /// Writes `<folder>/env`, which gives a shell `kubectl` and `keywright` for this cluster.
    pub fn write_shell_env(&self, folder: &Path, signer: &Signer) -> anyhow::Result<()> {
        let bin = folder.join("bin");
        fs::create_dir_all(&bin)?;
        symlink(self.tools.join("kubectl"), bin.join("kubectl"))?;
        symlink(binary()?, bin.join("keywright"))?;
        symlink(binary()?, bin.join("kubectl-keywright"))?;
        let quoted =
            |path: &Path| format!("'{}'", path.display().to_string().replace('\'', r"'\''"));
        let exports = [
            format!("KUBECONFIG={}", quoted(&self.kubeconfig)),
            format!("PATH={}:\"$PATH\"", quoted(&bin)),
            format!("KEYWRIGHT_SIGNER={}", signer.url),
            format!("KEYWRIGHT_LOGIN={}", quoted(&folder.join("login.json"))),
            format!("KEYWRIGHT_JWKS={}", signer.public_url),
            format!("KEYWRIGHT_CA={}", quoted(&signer.ca)),
        ];
        let lines = exports.map(|export| format!("export {export}\n"));
        Ok(fs::write(folder.join("env"), lines.concat())?)
    }
}
