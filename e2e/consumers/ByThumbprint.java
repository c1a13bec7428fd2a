import com.nimbusds.jose.JWSHeader;
import com.nimbusds.jose.crypto.factories.DefaultJWSVerifierFactory;
import com.nimbusds.jose.jwk.JWK;
import com.nimbusds.jose.jwk.JWKMatcher;
import com.nimbusds.jose.jwk.JWKSelector;
import com.nimbusds.jose.jwk.JWKSet;
import com.nimbusds.jwt.SignedJWT;
import java.io.File;
import java.security.PublicKey;
import java.util.List;

/** Verifies a token with Nimbus, by the certificate that its header names. The kid plays no part. */
public final class ByThumbprint {
  private ByThumbprint() {}

  /** Takes the file of a JWKS and a token, and prints the token's subject. */
  @SuppressWarnings("deprecation")
  public static void main(String[] arguments) throws Exception {
    JWKSet set = JWKSet.load(new File(arguments[0]));
    SignedJWT token = SignedJWT.parse(arguments[1]);
    JWSHeader header = token.getHeader();
    JWKMatcher bySha256 =
        new JWKMatcher.Builder()
            .x509CertSHA256Thumbprint(header.getX509CertSHA256Thumbprint())
            .build();
    List<JWK> bySha1 =
        set.getKeys().stream()
            .filter(key -> header.getX509CertThumbprint().equals(key.getX509CertThumbprint()))
            .toList();
    if (bySha1.size() != 1 || !bySha1.equals(new JWKSelector(bySha256).select(set))) {
      throw new SecurityException("the thumbprints do not name one key");
    }
    PublicKey key = bySha1.get(0).getParsedX509CertChain().get(0).getPublicKey();
    if (!token.verify(new DefaultJWSVerifierFactory().createJWSVerifier(header, key))) {
      throw new SecurityException("the signature is wrong");
    }
    System.out.println(token.getJWTClaimsSet().getSubject());
  }
}
