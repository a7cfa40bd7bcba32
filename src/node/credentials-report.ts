/** What a node says of the certificates and keys that it uses now. */
export interface CredentialsReport {
  /** Null without TLS. */
  certificateExpiresMs: number | null;
}
