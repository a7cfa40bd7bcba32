import { Box } from 'ink';
import { Fragment, type ReactElement } from 'react';
import type { LinkStatus, NodeStatus, PileStatus, Status } from '../operator/health/status.js';
import { describeEtcd, storeWords } from '../operator/health/store-words.js';
import { describeLink } from '../operator/health/words.js';
import { isInSync } from '../piles/states.js';
import { formatBytes, formatDuration } from '../runtime/units.js';
import { Line, type Size } from './line.js';

const LINK_COLUMNS = 9;
const LEAST_PILE_COLUMNS = 20;
/** What the other parts of the screen need at least. */
const OTHER_ROWS = 20;

const colourOf = ({ state, failed }: PileStatus): string => (failed ? 'red' : isInSync(state) ? 'green' : 'yellow');
const isWell = (node: NodeStatus): boolean =>
  node.up && !node.lagging && !node.incompleteDisks && storeWords(node).length === 0;
const titleOf = ({ name, failed }: PileStatus): string => `Pile ${name}${failed ? '  FAILED' : ''}`;
const ago = (silentMs: number): string => formatDuration(1000 * Math.max(1, Math.round(silentMs / 1000)));

function quorumOf({ reachable, writeFault, generation }: PileStatus, silentMs: number | undefined): string {
  return silentMs === undefined
    ? `gen ${generation ?? '?'}, etcd ${describeEtcd({ reachable, writeFault })}`
    : `SILENT for ${ago(silentMs)}`;
}

function nodeLine(node: NodeStatus, pile: PileStatus): string {
  const { name, up, lagging, incompleteDisks, draining, controller, usedBytes } = node;
  if (!up) return `${name} DOWN${lagging ? ', lagging' : ''}`;
  const incomplete = pile.state === 'DISCONNECTED' ? 'awaits a rejoin' : 'REBUILDING';
  const [state = incompleteDisks ? incomplete : lagging ? 'LAGGING' : draining ? 'draining' : 'up'] = storeWords(node);
  return `${name} ${state}, ${formatBytes(usedBytes ?? 0)}${controller ? ', controller' : ''}`;
}

function PileBox({
  pile,
  silentMs,
  nodeRows,
}: {
  pile: PileStatus;
  silentMs: number | undefined;
  nodeRows: number;
}): ReactElement {
  // Where not all fit, those in trouble come first.
  const fits = pile.nodes.length <= nodeRows;
  const nodes = fits ? pile.nodes : pile.nodes.toSorted((left, right) => Number(isWell(left)) - Number(isWell(right)));
  const hidden = fits ? [] : nodes.slice(nodeRows - 1);
  const unwell = hidden.filter((node) => !isWell(node)).length;
  return (
    <Box
      flexDirection="column"
      flexGrow={1}
      flexBasis={0}
      minWidth={0}
      borderStyle="round"
      borderColor={colourOf(pile)}
      paddingX={1}
    >
      <Line text={titleOf(pile)} bold />
      <Line text={pile.state} bold color={colourOf(pile)} />
      <Line text={quorumOf(pile, silentMs)} {...(describeEtcd(pile) !== 'up' && { color: 'red' })} />
      {nodes.slice(0, nodes.length - hidden.length).map((node) => (
        <Line
          key={node.name}
          text={nodeLine(node, pile)}
          {...(!isWell(node) && { color: node.up ? 'yellow' : 'red' })}
        />
      ))}
      {!fits && <Line text={`+${hidden.length}, ${unwell > 0 ? `${unwell} UNWELL` : 'all up'}`} />}
    </Box>
  );
}

function LinkColumn({ link }: { link: LinkStatus }): ReactElement {
  const color = link.up ? 'green' : 'red';
  return (
    <Box flexDirection="column" width={LINK_COLUMNS} flexShrink={0} alignItems="center" paddingTop={2}>
      <Line text={link.up ? '<=====>' : '-- X --'} color={color} />
      <Line text={describeLink(link)} color={color} />
    </Box>
  );
}

/** Side by side where they fit, and otherwise one to a row. */
export function Piles({
  status,
  silentMs,
  size,
}: {
  status: Status;
  silentMs: Record<string, number>;
  size: Size;
}): ReactElement {
  const { piles, links } = status;
  const isWide = piles.length * (LEAST_PILE_COLUMNS + LINK_COLUMNS) - LINK_COLUMNS <= size.columns;
  const silence = new Map(Object.entries(silentMs));
  const down = links.filter(({ up }) => !up).map((link) => link.piles.join('-'));
  return (
    <Box flexDirection="column" flexShrink={0}>
      {isWide ? (
        <Box>
          {piles.map((pile, index) => {
            const link = links.find(({ piles: [near, far] }) => near === pile.name && far === piles[index + 1]?.name);
            return (
              <Fragment key={pile.name}>
                <PileBox pile={pile} silentMs={silence.get(pile.name)} nodeRows={Math.max(2, size.rows - OTHER_ROWS)} />
                {link && <LinkColumn link={link} />}
              </Fragment>
            );
          })}
        </Box>
      ) : (
        piles.map((pile) => (
          <Line
            key={pile.name}
            color={colourOf(pile)}
            text={`${titleOf(pile).padEnd(15)} ${pile.state.padEnd(17)} ${quorumOf(pile, silence.get(pile.name))}, ${pile.nodes.filter(isWell).length} of ${pile.nodes.length} nodes up`}
          />
        ))
      )}
      {(piles.length > 2 || !isWide) && (
        <Line text={down.length === 0 ? 'Links: all up' : `Links DOWN: ${down.join(', ')}`} />
      )}
    </Box>
  );
}
