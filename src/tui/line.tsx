import { Box, Text, type TextProps } from 'ink';
import type { ReactElement } from 'react';
import { printable } from '../runtime/text.js';

export interface Size {
  columns: number;
  rows: number;
}

/** One row, unless it is told to wrap. All text passes here, so a reason in the history cannot steer the terminal. */
export function Line({ text, ...style }: TextProps & { text: string }): ReactElement {
  return (
    <Box flexShrink={0}>
      <Text wrap="truncate-end" {...style}>
        {printable(text) || ' '}
      </Text>
    </Box>
  );
}
