// A winding channel of changing width, 0 < x < 4, in 4 by 2 structured blocks of quadrilaterals.
// Its walls are y = 0.4 sin(pi x / 2) +- (0.5 - 0.1 cos(pi x / 2)).
// read_mesh("channel.geo", size=0.01) meshes it finer. To write channel.msh: gmsh -2 channel.geo
DefineConstant[size = 1 / 30];
samples = 40; // spline intervals along a block

For line In {0:2}
  first = 1000 * (line + 1);
  For k In {0 : 4 * samples}
    x = k / samples;
    Point(first + k) = {x, 0.4 * Sin(Pi * x / 2) + (line - 1) * (0.5 - 0.1 * Cos(Pi * x / 2)), 0};
  EndFor
  For column In {0:3}
    Spline(10 * (line + 1) + column) = {first + column * samples : first + (column + 1) * samples};
  EndFor
EndFor
For row In {1:2}
  For column In {0:4}
    Line(100 * row + column) = {1000 * row + column * samples, 1000 * (row + 1) + column * samples};
  EndFor
  For column In {0:3}
    block = 4 * (row - 1) + column + 1;
    along = 10 * row + column;
    across = 100 * row + column;
    Curve Loop(block) = {along, across + 1, -(along + 10), -across};
    Plane Surface(block) = {block};
    Physical Surface(Sprintf("block_%g", block), block) = {block};
  EndFor
EndFor
Transfinite Curve{10:13, 20:23, 30:33} = Round(1 / size) + 1;
Transfinite Curve{100:104, 200:204} = Round(0.5 / size) + 1;
Transfinite Surface{:};
Recombine Surface{:};

Physical Curve("inlet", 11) = {100, 200};
Physical Curve("outlet", 12) = {104, 204};
Physical Curve("walls", 13) = {10:13, 30:33};
