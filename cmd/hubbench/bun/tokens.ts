import { createPublicKey, timingSafeEqual, verify } from "node:crypto";

export interface Claims {
  iss: string;
  exp: number;
  actorId: string;
}

type Check = (signed: string, signature: Buffer) => boolean;

// Keys are parsed once and the checks are synchronous: WebCrypto would add a hop to a thread for each token.
function signatureCheck(secret: string, publicKey: string | undefined): [algorithm: string, Check] {
  if (!publicKey) {
    const key = Buffer.from(secret);
    return [
      "HS256",
      (signed, mac) => timingSafeEqual(new Bun.CryptoHasher("sha256", key).update(signed).digest(), mac),
    ];
  }
  const options = { key: createPublicKey(publicKey), dsaEncoding: "ieee-p1363" } as const;
  const algorithm = options.key.asymmetricKeyType === "ec" ? "ES256" : "RS256";
  return [algorithm, (signed, signature) => verify("sha256", Buffer.from(signed), options, signature)];
}

const decode = (part: string) => JSON.parse(Buffer.from(part, "base64url").toString());

/** Returns a function that gives a token's claims or throws. The public key, if there is one, replaces the secret. */
export function verifier(secret: string, publicKey: string | undefined): (token: string) => Claims {
  const [algorithm, isSigned] = signatureCheck(secret, publicKey);
  return (token) => {
    const first = token.indexOf(".");
    const last = token.lastIndexOf(".");
    const signature = Buffer.from(token.slice(last + 1), "base64url");
    if (decode(token.slice(0, first)).alg !== algorithm || !isSigned(token.slice(0, last), signature)) {
      throw new Error("wrong signature");
    }
    const claims: Claims = decode(token.slice(first + 1, last));
    if (claims.iss !== "signal-hub" || !(claims.exp * 1000 > Date.now()) || typeof claims.actorId !== "string") {
      throw new Error("wrong claims");
    }
    return claims;
  };
}
