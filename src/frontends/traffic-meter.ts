import type { Socket } from 'node:net';
import { Counter, Histogram, Registry } from 'prom-client';
import { sum } from '../runtime/tasks.js';

const SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];
/** The weight of the newest round trip in the running mean. */
const SMOOTHING = 0.2;
const LOOK_MS = 200;
const BUSY_MS = 1000;

/** Totals since the node started. */
export interface Traffic {
  requests: number;
  seconds: number;
  bytes: number;
}

/** Counts a node's client traffic and its requests to each pile. */
export class TrafficMeter {
  readonly registry = new Registry();
  readonly roundTripMs = new Map<string, number>();
  readonly #sockets = new Set<Socket>();
  readonly #closed = { bytesRead: 0, bytesWritten: 0 };
  #looked = { atMs: -Infinity, bytes: 0, movedMs: -Infinity };
  #requests = 0;
  #seconds = 0;

  readonly #durations = new Histogram({
    name: 'pilebridge_request_duration_seconds',
    help: 'Time from the start of a client request to the end of its reply.',
    labelNames: ['operation'],
    buckets: SECONDS,
    registers: [this.registry],
  });
  readonly #replies = new Counter({
    name: 'pilebridge_requests_total',
    help: 'Client requests, by the status of the reply.',
    labelNames: ['operation', 'status'],
    registers: [this.registry],
  });
  readonly #roundTrips = new Histogram({
    name: 'pilebridge_pile_request_duration_seconds',
    help: 'Time for a pile to answer a request of a tablet on this node, with its sync to disk.',
    labelNames: ['pile'],
    buckets: SECONDS,
    registers: [this.registry],
  });
  readonly #bytes: Counter<'direction'> = new Counter({
    name: 'pilebridge_client_bytes_total',
    help: 'Bytes on client connections.',
    labelNames: ['direction'],
    registers: [this.registry],
    collect: () => {
      this.#bytes.reset();
      this.#bytes.inc({ direction: 'in' }, this.#total('bytesRead'));
      this.#bytes.inc({ direction: 'out' }, this.#total('bytesWritten'));
    },
  });

  get traffic(): Traffic {
    return {
      requests: this.#requests,
      seconds: this.#seconds,
      bytes: this.#total('bytesRead') + this.#total('bytesWritten'),
    };
  }

  /** Whether clients have moved any byte lately. It looks only when asked, and nodes ask with every heartbeat. */
  isBusy(nowMs: number): boolean {
    if (nowMs - this.#looked.atMs >= LOOK_MS) {
      const { bytes } = this.traffic;
      this.#looked = { atMs: nowMs, bytes, movedMs: bytes > this.#looked.bytes ? nowMs : this.#looked.movedMs };
    }
    return nowMs - this.#looked.movedMs < BUSY_MS;
  }

  /** Bytes are read off the sockets, so a long transfer shows while it runs. */
  connection(socket: Socket): void {
    this.#sockets.add(socket);
    socket.once('close', () => {
      this.#sockets.delete(socket);
      this.#closed.bytesRead += socket.bytesRead;
      this.#closed.bytesWritten += socket.bytesWritten;
    });
  }

  request(operation: string, status: number, durationMs: number): void {
    this.#requests += 1;
    this.#seconds += durationMs / 1000;
    this.#durations.observe({ operation }, durationMs / 1000);
    this.#replies.inc({ operation, status });
  }

  roundTrip(pile: string, durationMs: number): void {
    this.#roundTrips.observe({ pile }, durationMs / 1000);
    this.roundTripMs.set(pile, SMOOTHING * durationMs + (1 - SMOOTHING) * (this.roundTripMs.get(pile) ?? durationMs));
  }

  #total(field: 'bytesRead' | 'bytesWritten'): number {
    return this.#closed[field] + sum([...this.#sockets].map((socket) => socket[field]));
  }
}
