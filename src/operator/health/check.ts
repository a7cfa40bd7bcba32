import { PilebridgeError } from '../../runtime/errors.js';

export interface Check {
  topic:
    'service' | 'etcd' | 'ports' | 'versions' | 'certificates' | 'keys' | 'space' | 'stores' | 'config' | 'failover';
  subject: string;
  result: 'ok' | 'warning' | 'fault';
  detail: string;
  hint: string | null;
}

export type Finding = Pick<Check, 'result' | 'detail' | 'hint'>;

export const ok = (detail: string): Finding => ({ result: 'ok', detail, hint: null });
export const warning = (detail: string, hint: string): Finding => ({ result: 'warning', detail, hint });
export const fault = (detail: string, hint: string): Finding => ({ result: 'fault', detail, hint });

export function faultOf(error: unknown): Finding {
  if (error instanceof PilebridgeError) return fault(error.message, error.hint);
  throw error;
}
