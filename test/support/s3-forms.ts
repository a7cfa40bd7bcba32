export const BOUNDARY = 'the-boundary';
export const FORM_TYPE = `multipart/form-data; boundary=${BOUNDARY}`;

export const formPart = (name: string, value: string | Buffer, more = '') =>
  Buffer.concat([
    Buffer.from(`--${BOUNDARY}\r\nContent-Disposition: form-data; name="${name}"${more}\r\n\r\n`),
    Buffer.from(value),
    Buffer.from('\r\n'),
  ]);

export const FORM_END = Buffer.from(`--${BOUNDARY}--\r\n`);

/** A form as a browser sends it. */
export const formBody = (fields: Record<string, string>, file: string | Buffer, filename = 'file.txt') =>
  Buffer.concat([
    ...Object.entries(fields).map(([name, value]) => formPart(name, value)),
    formPart('file', file, `; filename="${filename}"`),
    FORM_END,
  ]);

export const policyOf = (conditions: unknown[], endMs = Date.now() + 600_000) =>
  Buffer.from(JSON.stringify({ expiration: new Date(endMs).toISOString(), conditions })).toString('base64');
