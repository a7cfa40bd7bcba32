import { hex } from '../blob-id.js';
import { LAYER_ROWS, layerOfRow } from './requests.js';

// A row's file is named by its share, its volume, its place in the volume and, above the base, its layer.

export const ROW_NAME = /^[0-9a-f]{12}-[0-9a-f]{8}-[0-9a-f]{4}(-[0-9a-f]{8})?$/;

export const volumePrefix = (share: string, volume: number): string => `${share}-${hex(volume, 8)}-`;

export function rowName(share: string, volume: number, row: number): string {
  const base = volumePrefix(share, volume) + hex(row % LAYER_ROWS, 4);
  return row < LAYER_ROWS ? base : `${base}-${hex(layerOfRow(row), 8)}`;
}

export function parseRowName(name: string): { share: string; volume: number; row: number; layer: number } {
  const [share = '', ...numbers] = name.split('-');
  const [volume = 0, place = 0, layer = 0] = numbers.map((digits) => parseInt(digits, 16) || 0);
  return { share, volume, row: layer * LAYER_ROWS + place, layer };
}
