// Three curved structured blocks that meet at one point, each with 1 / size cells along a side.
// read_mesh("three_blocks.geo", size=1/44) meshes it finer.
// To write three_blocks.msh: gmsh -2 three_blocks.geo
DefineConstant[size = 1 / 8];

Point(1) = {0, 0, 0};
// Spokes end at the even points of a rounded hexagon, and the blocks' far corners are the odd ones.
For k In {0:5}
  radius = (k % 2 == 0) ? 0.7 : 0.85;
  Point(10 + k) = {radius * Cos(k * Pi / 3), radius * Sin(k * Pi / 3), 0};
EndFor
For k In {0:5}
  // The sides bulge in and out in turn.
  reach = (k % 2 == 0) ? -0.9 : 2.6;
  a[] = Point{10 + k};
  b[] = Point{10 + (k + 1) % 6};
  side = (reach - 0.67) / 0.79;
  Point(20 + k) = {(a[0] + b[0]) / 2 + side * (b[1] - a[1]), (a[1] + b[1]) / 2 - side * (b[0] - a[0]), 0};
  Circle(10 + k) = {10 + k, 20 + k, 10 + (k + 1) % 6};
EndFor
For k In {0:2}
  a[] = Point{10 + 2 * k};
  Point(30 + k) = {a[0] / 2 - 2.5 * a[1], a[1] / 2 + 2.5 * a[0], 0};
  Circle(1 + k) = {1, 30 + k, 10 + 2 * k};
EndFor
For k In {0:2}
  Curve Loop(1 + k) = {1 + k, 10 + 2 * k, 11 + 2 * k, -(1 + (k + 1) % 3)};
  Plane Surface(1 + k) = {1 + k};
EndFor
Transfinite Curve{:} = Round(1 / size) + 1;
Transfinite Surface{:};
Recombine Surface{:};

Physical Surface("north", 1) = {1};
Physical Surface("west", 2) = {2};
Physical Surface("south", 3) = {3};
Physical Curve("boundary", 4) = {10:15};
